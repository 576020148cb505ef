all:
  steps: 1e6
  batch_size: 4000
  policy: diagonal
  hidden_sizes: [64, 64]
  init_std: 0.6
  normalise_observations: true
  baseline: mlp
  critic_epochs: 5
  discount: 0.99
  gae_lambda: 0.95
  value_lambda: 0.95
  bootstrap: true

shsodm:
  hessian: step
  radius: 0.02
  fisher_stride: 2
  fisher_damping: 0.1
