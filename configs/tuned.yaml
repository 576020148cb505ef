# Modern practice around the same updates, with one set of settings for all tasks but Humanoid.
# results/searches.md has the evidence.
all:
  steps: 1e6
  batch_size: 5000
  policy: diagonal
  hidden_sizes: [64, 64]
  hidden_gain: 0.5
  init_std: 0.5
  normalise_observations: true
  baseline: mlp
  critic_activation: relu
  fit_first: true
  discount: 0.995
  gae_lambda: 0.95
  value_lambda: 0.95
  bootstrap: true

second-order:
  fisher_steps: 10
  radius: 0.03
  fisher_stride: 2
  fisher_damping: 0.2

scrn: {rho: 4}
vr-shsodm: &short {radius: 0.01}
vr-scrn: *short
trpo: {max_kl: 0.03, fisher_damping: 0.2}
vpg: {learning_rate: 3e-3}
ppo: {learning_rate: 3e-4, minibatch_size: 256}

tasks:
  Humanoid-v4:
    all: {batch_size: 8000, critic_epochs: 3, discount: 0.99}
    second-order: {radius: 0.06, fisher_damping: 0.3}
    vr-shsodm: *short
    vr-scrn: *short
    trpo: {max_kl: 0.06, fisher_damping: 0.3}
    ppo: {learning_rate: 1e-4, clip_range: 0.6}
