env: shimmy:dm_control/quadruped-run-v0
env_kwargs: {}
wrappers:
- RepeatAction: {num_repeats: 2}
algo: shsodm
estimator: critic
preset: critic
purpose: returns
seed: 1
steps: 150000
batch_size: 4000
horizon: 500
n_envs: 4
workers: 1
device: auto
snapshot_seconds: 30.0
eval_every: 10000
eval_episodes: 5
init_from: null
policy: squashed
initialisation: orthogonal
hidden_sizes: [128, 128]
init_std: 0.9
hidden_gain: 0.5
normalise_observations: true
discount: null
schedule_steps: 300000
critic_hidden_sizes: [256, 256]
critic_learning_rate: 0.002
critic_updates: 16
critic_minibatch_size: 512
replay_size: 500000
round_steps: 128
warmup_steps: 5000
radius: 0.15
hessian: critic
step_states: 1024
fisher_damping: 0.3
target_std: 0.15
retired: {}
c_e: null
delta: null
lanczos_steps: 2
