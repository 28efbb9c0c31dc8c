name: nuclear_ball
radius: 20.0
