name: operator_ball
radius: ${oc.select:model.spectral_radius,2.0}
