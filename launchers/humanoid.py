"""Train on Humanoid-v4 with garage's Trainer, in the paper's set-up."""

from garage import Trainer, wrap_experiment
from garage.experiment import SnapshotConfig
from garage.experiment.deterministic import set_seed

from shsodm_garage import BatchedSampler
from shsodm_garage.runs import build
from shsodm_garage.runs.launch import launch
from shsodm_garage.settings.config import Config


@wrap_experiment(archive_launch_repo=False)
def humanoid(ctxt: SnapshotConfig, config: Config) -> None:
    set_seed(config.seed)
    env = build.make_env(config)
    policy = build.make_policy(config, env.spec)
    baseline = build.make_baseline(config, env.spec)
    sampler = BatchedSampler(policy, env, n_envs=config.n_envs, n_workers=config.workers)
    algo = build.make_algorithm(config, env.spec, policy, baseline, sampler)

    trainer = Trainer(ctxt)
    trainer.setup(algo, env)
    trainer.train(n_epochs=config.n_epochs, batch_size=config.batch_size)


if __name__ == "__main__":
    launch(humanoid, env="Humanoid-v4")
