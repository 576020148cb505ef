# A step rule through twin categorical critics, with one set of settings for every task.
# docs/method/critic.md has the method. The critic's own settings are the defaults.
all:
  estimator: critic
  steps: 3e5
  batch_size: 4000
  eval_every: 1e4
  n_envs: 4
  policy: squashed
  hidden_sizes: [128, 128]
  hidden_gain: 0.5
  init_std: 0.9
  normalise_observations: true
