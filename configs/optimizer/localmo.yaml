# Besides `name`, the keys are LocalLMO's arguments.
name: localmo
lr: 3e-2
weight_decay: 0.0
f_star: null
rule: lmo
radius_scale: 1.0
