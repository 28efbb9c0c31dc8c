name: spectral_ball
radius: 2.0
