# @package _global_
experiment:
  name: frontier
  bounds: null # null spreads `points` bounds between the unconstrained model's gap and parity
  points: 6

trainer:
  steps: 1000

optimizer:
  schedule: cosine # The last weights then settle on the bound, instead of hovering around it
