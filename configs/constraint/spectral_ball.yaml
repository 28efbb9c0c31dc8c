name: spectral_ball
radius: 3.0
