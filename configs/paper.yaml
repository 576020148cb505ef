# The paper's set-up. docs/method/paper.md says which values it states and why the rest were chosen,
# and results/tuning/README.md has the search.
all:
  steps: 1e7
  batch_size: 1e4
  policy: garage
  hidden_sizes: [64, 64]
  baseline: linear
  discount: 0.99

second-order: {hessian: step, norm: kl, radius: 0.08, fisher_damping: 1, fisher_steps: 30}
shsodm: {lanczos_steps: 2}
scrn: {rho: 1, lipschitz: 0.1}
# The recursion gains only after short steps.
vr-shsodm: &short {radius: 0.01, fisher_damping: 0.01, fisher_steps: 10}
vr-scrn: {<<: *short, rho: 3}  # SCRN's rho was searched only at the longer radius.

tasks:
  HalfCheetah-v4:
    all: {horizon: 500}
  Hopper-v4:
    all: {horizon: 500}
  Humanoid-v4:
    all: {horizon: 500, baseline_ridge: 100}
  Walker2d-v4:
    all: {horizon: 500}
