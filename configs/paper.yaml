# The paper's set-up. docs/method/paper.md says which values it states and why the rest were chosen,
# and results/searches.md has the search. The algorithms' own settings are the defaults.
all:
  steps: 1e7
  batch_size: 1e4
  policy: garage
  hidden_sizes: [64, 64]
  baseline: linear
  discount: 0.99

tasks:
  HalfCheetah-v4:
    all: {horizon: 500}
  Hopper-v4:
    all: {horizon: 500}
  Humanoid-v4:
    all: {horizon: 500, baseline_ridge: 100}
  Walker2d-v4:
    all: {horizon: 500}
