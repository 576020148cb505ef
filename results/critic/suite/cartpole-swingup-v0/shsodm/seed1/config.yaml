env: shimmy:dm_control/cartpole-swingup-v0
env_kwargs: {}
wrappers:
- RepeatAction: {num_repeats: 2}
algo: shsodm
estimator: critic
preset: critic
purpose: returns
seed: 1
steps: 150000
batch_size: 2000
horizon: 500
n_envs: 4
workers: 1
device: auto
snapshot_seconds: 100000.0
eval_every: 10000
eval_episodes: 5
init_from: null
policy: squashed
initialisation: orthogonal
hidden_sizes: [64, 64]
init_std: 0.6
hidden_gain: 0.5
normalise_observations: true
discount: null
critic_lambda: 0.7
critic_hidden_sizes: [128, 128]
critic_learning_rate: 0.003
critic_updates: 16
critic_minibatch_size: 256
replay_size: 400000
round_steps: 128
warmup_steps: 2500
radius: 0.3
hessian: critic
step_states: 1024
fisher_damping: 0.3
target_std: 0.2
retired: {}
c_e: null
delta: null
lanczos_steps: 2
