name: l1_ball
radius: 100.0
