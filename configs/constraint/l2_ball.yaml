name: l2_ball
radius: 10.0
