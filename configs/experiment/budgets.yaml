# @package _global_
# An untuned Budget against tuned Cooper and tuned penalties
experiment:
  name: budgets
  tasks: null # A list of task names; null for all
  seeds: 3 # Of Budget's runs. The rivals are tuned on the first
  steps: null # Of every run; null for each task's own
  cache: null # A folder that keeps each finished run, so that the experiment can be continued
  fashion_mnist: null # The folder of the four IDX files; null looks for them, and else downloads them

threads: 1
