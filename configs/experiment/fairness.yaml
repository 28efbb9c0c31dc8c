# @package _global_
experiment:
  name: fairness
