"""Train on Walker2d-v4 in the paper's set-up: a garage script to copy and edit."""

from garage import wrap_experiment
from garage.experiment import SnapshotConfig
from garage.experiment.deterministic import set_seed

from shsodm_garage import BatchedSampler
from shsodm_garage.runs import build
from shsodm_garage.runs.launch import LauncherTrainer, launch
from shsodm_garage.settings.config import BaseConfig


@wrap_experiment(archive_launch_repo=False)
def walker2d(ctxt: SnapshotConfig, config: BaseConfig) -> None:
    set_seed(config.seed)
    env = build.make_env(config)
    policy = build.make_policy(config, env.spec)
    baseline = build.make_baseline(config, env.spec)
    sampler = BatchedSampler(policy, env, n_envs=config.n_envs, n_workers=config.workers)
    algo = build.make_algorithm(config, env.spec, policy, baseline, sampler)

    trainer = LauncherTrainer(ctxt, config)
    trainer.setup(algo, env)
    trainer.train(steps=config.steps, batch_size=config.batch_size)


if __name__ == "__main__":
    launch(walker2d, env="Walker2d-v4")
