# SHSODM or SCRN through a replayed critic, with one set of settings for every task.
# docs/method/critic.md has the method. The critic's own settings are the defaults.
all:
  estimator: critic
  steps: 3e5
  batch_size: 2000
  eval_every: 1e4
  n_envs: 4
  policy: squashed
  hidden_sizes: [64, 64]
  hidden_gain: 0.5
  init_std: 0.6
  normalise_observations: true
