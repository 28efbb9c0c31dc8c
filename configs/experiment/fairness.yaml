# @package _global_
experiment:
  name: fairness

trainer:
  steps: 1000
