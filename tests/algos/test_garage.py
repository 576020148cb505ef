"""The algorithms as a garage user meets them."""

import csv
import pickle

import numpy as np
import pytest
import torch
from dowel import logger
from garage import Trainer, wrap_experiment
from garage.experiment import SnapshotConfig
from garage.experiment.deterministic import set_seed
from garage.np.baselines import LinearFeatureBaseline
from garage.sampler import LocalSampler, MultiprocessingSampler
from garage.torch import algos as garage_algos
from garage.torch.policies import GaussianMLPPolicy
from garage.torch.value_functions import GaussianMLPValueFunction

from shsodm_garage import PPO, SHSODM, TRPO, VPG, BatchedSampler, GymnasiumEnv
from shsodm_garage.optim import read
from shsodm_garage.runs.build import ALGORITHMS, build
from shsodm_garage.settings.resolve import resolve
from tests.helpers import tiny_config
from tests.tasks import TARGET


def make(kind, make_sampler=BatchedSampler, **options):
    set_seed(0)
    env = GymnasiumEnv(TARGET, 5, end_chance=0)
    policy = GaussianMLPPolicy(env.spec, (8,))
    sampler = make_sampler(agents=policy, envs=env, max_episode_length=5, n_workers=1, seed=0)
    baseline = LinearFeatureBaseline(env.spec)
    return kind(
        env_spec=env.spec, policy=policy, baseline=baseline, sampler=sampler, **options
    ), env


def train(algo, env, folder, n_epochs, mode="none"):
    trainer = Trainer(SnapshotConfig(str(folder), mode, 1))
    trainer.setup(algo, env)
    return trainer.train(n_epochs=n_epochs, batch_size=500)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_learns(name, tmp_path):
    """The best return is 0, and acting at random gets about −8."""
    options = {"vpg": {"learning_rate": 0.05}, "ppo": {"learning_rate": 0.003, "epochs": 4}}
    assert train(*make(ALGORITHMS[name], **options.get(name, {})), tmp_path, 30) > -3


@pytest.mark.parametrize("make_sampler", [LocalSampler, MultiprocessingSampler])
def test_wrap_experiment_and_garage_samplers(make_sampler, tmp_path):
    @wrap_experiment(log_dir=str(tmp_path / "run"), archive_launch_repo=False)
    def experiment(ctxt=None):
        trainer = Trainer(ctxt)
        trainer.setup(*make(SHSODM, make_sampler))
        trainer.train(n_epochs=8, batch_size=400)

    try:
        experiment()
    finally:
        logger.remove_all()
    rows = list(csv.DictReader((tmp_path / "run/progress.csv").read_text().splitlines()))
    assert (
        float(rows[-1]["Evaluation/AverageReturn"]) > float(rows[0]["Evaluation/AverageReturn"]) + 2
    )
    for column in (*make(SHSODM)[0].columns, "Time/Sampling", "Time/Direction", "TotalEnvSteps"):
        assert all(np.isfinite(float(row[column])) for row in rows)
    assert list((tmp_path / "run").glob("events.out.tfevents.*"))


@pytest.mark.parametrize("name", ALGORITHMS)
def test_trainer_restore(name, tmp_path):
    whole = train(*make(ALGORITHMS[name]), tmp_path / "whole", 5)
    train(*make(ALGORITHMS[name]), tmp_path / "part", 3, mode="last")
    trainer = Trainer(SnapshotConfig(str(tmp_path / "rest"), "none", 1))
    trainer.restore(str(tmp_path / "part"))
    # garage's snapshots lack the global random state, which PPO's minibatches and SCRN draw on.
    exact = name not in ("ppo", "scrn", "vr-scrn")
    assert trainer.resume(n_epochs=5) == pytest.approx(whole, rel=0 if exact else 0.01, abs=0)
    assert trainer.total_env_steps == 2500


@pytest.mark.parametrize("kind", [VPG, TRPO, PPO])
def test_baselines_take_garages_own_step_from_the_same_advantages(kind):
    ours, env = make(kind)
    twin, value_function = make(kind)[0].policy, GaussianMLPValueFunction(env.spec)
    theirs = getattr(garage_algos, kind.__name__)(env.spec, twin, value_function, None)
    assert isinstance(ours, type(theirs))
    assert (ours.discount, ours._advantages.gae_lambda) == (theirs.discount, theirs._gae_lambda)
    episodes, start = ours._sampler.obtain_samples(0, 200), read(list(twin.parameters()))
    batch, _ = ours._advantages(episodes, ours._baseline)
    np.random.seed(0)
    ours.update(episodes)
    np.random.seed(0)
    zeros = torch.zeros(200)
    theirs._train(batch.observations, batch.actions, zeros, zeros, 200 * batch.weights)
    torch.testing.assert_close(ours.policy.state_dict(), twin.state_dict(), rtol=0, atol=0)
    assert not torch.equal(read(list(twin.parameters())), start)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_the_constructors_defaults_are_the_paper_presets(name):
    algo = make(ALGORITHMS[name])[0]
    preset = build(resolve(env=TARGET, algo=name, preset="paper")).algorithm
    assert algo.settings == preset.settings
    assert "_update" not in vars(algo) or algo._update.rule == preset._update.rule


def test_store_episodes_stores_them(tmp_path):
    trainer = Trainer(SnapshotConfig(str(tmp_path), "last", 1))
    trainer.setup(*make(SHSODM))
    trainer.train(1, 100, store_episodes=True)
    stored = pickle.loads((tmp_path / "params.pkl").read_bytes())["stats"].last_episode
    assert [len(episode["rewards"]) for episode in stored] == [5] * 20


def test_all_algorithms_start_from_the_same_policy_and_episodes():
    firsts = []
    for name in ALGORITHMS:
        set_seed(0)
        firsts.append(
            build(tiny_config(algo=name, preset="paper"))[1].obtain_samples(0, 50).rewards
        )
    assert all(np.array_equal(rewards, firsts[0]) for rewards in firsts)
