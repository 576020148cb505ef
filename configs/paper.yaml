# The paper's set-up. docs/paper.md says which values it states, and why the rest were chosen.
all:
  steps: 1e7
  batch_size: 1e4
  policy: garage
  hidden_sizes: [64, 64]
  baseline: linear
  discount: 0.99

shsodm:
  hessian: trajectory
  norm: kl
  radius: 0.05
  lanczos_steps: 2

tasks:
  Hopper-v4: {all: {horizon: 500}}
  Humanoid-v4: {all: {horizon: 500}}
  Walker2d-v4: {all: {horizon: 500}}
