# @package _global_
# The gap on new rows and the certificate's errors, on made-up tables from a known population
experiment:
  name: simulation
  geometry: adam # The default of optimizer.geometry; on tables, spectral steps cost more and gain nothing
  criteria: [demographic_parity, equal_opportunity, equalized_odds, disparate_impact]
  groups: [2, 4] # The numbers of groups
  bound: 0.08 # For the differences of rates
  ratio: 0.8 # For disparate_impact
  recall: 0.8 # For min_recall
  false_positive_rate: 0.1 # For max_false_positive_rate
  rows: 16000 # In each table, or a list of sizes; a quarter are test rows
  new_rows: 200000 # They stand for the population
  draws: 16 # Tables for each size, criterion and number of groups
  standard_error: null # Ends a case early, from 20 draws on, once its mean gap is this precise
  fairlearn_draws: 0 # The first so many tables also get fairlearn's logistic model

threads: 1

fairness:
  confidence: 0.95

trainer:
  steps: null # Steps of the optimizer; null for 100 to 1000, by the size of the table

optimizer:
  schedule: cosine # As in experiment=fairness
