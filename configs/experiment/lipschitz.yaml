# @package _global_
# Certified accuracy on Fashion-MNIST, against the libraries of 1-Lipschitz layers
experiment:
  name: lipschitz
  fashion_mnist: null # The folder of the four IDX files; null uses Debian's copy, or downloads them
  networks: [mlp, cnn, wide_cnn] # Which to train
  methods: null # The rivals, such as [orthogonium,torchlip]; null for all that can bound the network
  hidden: [128, 128] # The sizes of the MLP's hidden layers
  activation: maxmin # maxmin or relu
  logit_scale: 4.0 # Each layer's norm is at most 1; a larger scale trades robustness for accuracy
  margin: 0.5 # The lead that the loss asks of the right class
  radii: [0.25, 0.5, 0.75, 1.0] # Of the ℓ2 perturbation, with pixels in [0, 1]
  rates: [3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1] # The learning rates among which each rival's best is sought
  seeds: 3 # The trainings of each method at its best rate

optimizer:
  average: true

trainer:
  steps: 600
  batch_size: 128
  evaluate_every: 600
  log_every: 20
