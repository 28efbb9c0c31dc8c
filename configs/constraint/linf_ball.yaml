name: linf_ball
radius: 0.5
