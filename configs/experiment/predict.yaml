# @package _global_
defaults:
  - override /data: csv

experiment:
  name: predict
  classifier: null # A run's output folder, or its classifier.pt
