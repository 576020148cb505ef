import copy
import os

import gymnasium
import numpy as np
import pytest
import torch
from garage import Trainer
from garage.experiment import SnapshotConfig
from garage.sampler import LocalSampler
from garage.torch.policies import GaussianMLPPolicy
from gymnasium import spaces
from gymnasium.wrappers import TransformReward
from torch import nn
from torch.distributions import Categorical

import shsodm_garage
from shsodm_garage import (
    BatchedSampler,
    CategoricalMLPPolicy,
    CriticSCRN,
    CriticSHSODM,
    DiagonalGaussianMLPPolicy,
    GymnasiumEnv,
    MultiCategoricalMLPPolicy,
    SquashedGaussianMLPPolicy,
    UserError,
)
from shsodm_garage.estimators.critic import estimator
from shsodm_garage.policies import TorchPolicy
from shsodm_garage.runs import run
from shsodm_garage.settings.config import CRITIC_CONFIGS
from shsodm_garage.settings.resolve import resolve
from tests.helpers import SMALL_CRITIC, results, tiny_config
from tests.tasks import Target


class Delayed(gymnasium.Env):
    """The first of two steps shows a sign, and the second pays for having named it."""

    observation_space = spaces.Box(-np.inf, np.inf, (3,), np.float64)

    def __init__(self, action_space, offset=0.0, pay=1.0):
        self.action_space, self.offset, self.pay = action_space, offset, pay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.sign, self.right = self.np_random.choice([-1, 1]), None
        return np.array([self.sign + self.offset, 0, 0]), {}

    def step(self, action):
        if self.right is None:
            self.right = float((np.ravel(action)[-1] > 0) == (self.sign > 0))
            return np.array([self.offset, 1, self.right]), 0.0, False, False, {}
        return np.array([self.offset, 2, 0]), self.pay * self.right, True, False, {}


def success(env, policy, kind=CriticSHSODM, **options):
    sampler = BatchedSampler(policy, env, seed=0)
    algo = kind(env.spec, policy, sampler, **SMALL_CRITIC | options)
    for epoch in range(12):
        row = algo.update(sampler.obtain_samples(epoch, 400))
        assert row["Step/KL"] <= 0.3
        assert set(algo.COLUMNS) <= set(row)
    return 2 * np.mean(sampler.obtain_episodes(200).rewards > 0)


BOX = spaces.Box(-1, 1, (2,))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize(
    ("space", "policy", "options"),
    [
        (BOX, DiagonalGaussianMLPPolicy, {}),
        (BOX, DiagonalGaussianMLPPolicy, {"hessian": "zero"}),
        (BOX, DiagonalGaussianMLPPolicy, {"kind": CriticSCRN}),
        (BOX, SquashedGaussianMLPPolicy, {}),
        (BOX, lambda *a: GaussianMLPPolicy(*a, hidden_nonlinearity=torch.relu).double(), {}),
        (spaces.Discrete(2), CategoricalMLPPolicy, {}),
        (spaces.MultiDiscrete([3, 2]), MultiCategoricalMLPPolicy, {}),
    ],
)
def test_a_delayed_reward_is_learnt(space, policy, options):
    env = GymnasiumEnv(lambda: Delayed(space), 2)
    assert success(env, policy(env.spec, (8,)), **options) > 0.85


@pytest.mark.parametrize("units", [{"offset": 1e9}, {"pay": 1e-8}, {"pay": 1e8}])
def test_units_do_not_matter(units):
    env = GymnasiumEnv(lambda: Delayed(BOX, **units), 2)
    assert success(env, DiagonalGaussianMLPPolicy(env.spec, (8,), 0.5, True)) > 0.85


def test_a_task_that_never_pays_moves_nothing_and_is_no_fault():
    env = GymnasiumEnv(lambda: Delayed(spaces.Discrete(2), pay=0.0), 2)
    policy = CategoricalMLPPolicy(env.spec, (8,))
    before, sampler = copy.deepcopy(policy.state_dict()), BatchedSampler(policy, env, seed=0)
    algo = CriticSHSODM(env.spec, policy, sampler, **SMALL_CRITIC)
    assert algo.update(sampler.obtain_samples(0, 400))["Step/Finite"] == 1
    torch.testing.assert_close(policy.state_dict(), before)


class Masked(TorchPolicy):
    """Forbids action 0, and has no action at all once the episode is over."""

    def __init__(self, env_spec):
        super().__init__(env_spec, "Masked")
        self.layer = nn.Linear(3, 3)

    def forward(self, observations):
        forbidden = (torch.arange(3) == 0) | (observations[:, 1:2] == 2)
        return Categorical(logits=self.layer(observations).masked_fill(forbidden, -torch.inf)), {}


def test_masked_actions():
    env = GymnasiumEnv(lambda: Delayed(spaces.Discrete(3, start=-1)), 2)
    assert success(env, Masked(env.spec)) > 0.85


def test_a_plain_garage_script_trains_and_restores(tmp_path):
    env = GymnasiumEnv(Target, 20)
    policy = GaussianMLPPolicy(env.spec, (8,))
    sampler = LocalSampler(policy, env, max_episode_length=20, n_workers=1, seed=0)
    trainer, restored = (Trainer(SnapshotConfig(str(tmp_path), "last", 1)) for _ in range(2))
    trainer.setup(CriticSHSODM(env.spec, policy, sampler, **SMALL_CRITIC), env)
    trainer.train(n_epochs=2, batch_size=200)
    restored.restore(str(tmp_path))
    batch = sampler.obtain_samples(2, 200, policy.get_param_values())
    for algo in (trainer._algo, restored._algo):
        torch.manual_seed(1)
        assert algo.update(batch)["Step/Accepted"] == 1
    torch.testing.assert_close(
        restored._algo.policy.state_dict(), policy.state_dict(), rtol=0, atol=0
    )


@pytest.mark.parametrize("algo", CRITIC_CONFIGS)
def test_resume_is_exact_with_a_replay_that_has_wrapped(tmp_path, algo):
    settings = {"algo": algo, "preset": "critic", **SMALL_CRITIC, "replay_size": 300}
    run.start(tiny_config(**settings, steps=1200), tmp_path / "whole")
    run.start(tiny_config(**settings, steps=500), tmp_path / "part")
    run.resume(tmp_path / "part", steps=1200)
    assert results(tmp_path / "part") == results(tmp_path / "whole")
    assert {row["Step/Accepted"] for row in results(tmp_path / "whole")} == {"1"}


def test_a_diverged_critic_is_named_and_the_last_good_policy_stays(tmp_path, monkeypatch, capsys):
    trainers, setup, good = [], Trainer.setup, []
    monkeypatch.setattr(Trainer, "setup", lambda self, *a: (trainers.append(self), setup(self, *a)))

    def raise_the_rate(row):
        algo = trainers[0]._algo
        if not good and row["Step/Accepted"]:
            good.append(copy.deepcopy(dict(algo.policy.named_parameters())))
            algo._estimator._learning_rate = 1e4

    settings = {"preset": "critic", "batch_size": 40, "horizon": 20, **SMALL_CRITIC}
    with pytest.raises(UserError, match="the critic diverged"):
        shsodm_garage.train(Target, out=tmp_path, callback=raise_the_rate, **settings)
    assert "the critic diverged" in capsys.readouterr().err
    kept = shsodm_garage.load_policy(tmp_path, Target)
    torch.testing.assert_close(dict(kept.named_parameters()), good[0])


def test_the_configs_defaults_are_the_constructors():
    env = GymnasiumEnv(Target, 20)
    policy = DiagonalGaussianMLPPolicy(env.spec, (8,))
    batch = BatchedSampler(policy, env, seed=0).obtain_samples(0, 2600)
    for algo, kind in (("shsodm", CriticSHSODM), ("scrn", CriticSCRN)):
        rows = []
        for options in ({}, resolve(env="x", algo=algo, preset="critic").algorithm_options()):
            torch.manual_seed(0)
            row = kind(env.spec, copy.deepcopy(policy), None, **options).update(batch)
            rows.append({key: value for key, value in row.items() if "Time" not in key})
        assert rows[0] == rows[1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algo": "ppo"}, "serves shsodm and scrn, not ppo"),
        ({"gae_lambda": 0.9}, "not a setting of the critic estimator"),
        ({"discount": 1}, "less than 1"),
        ({"estimator": "trajectory"}, "preset critic is for the critic estimator"),
        ({"preset": "tuned", "replay_size": 1000}, "not a setting of the trajectory estimator"),
        ({"replay_size": 1e14, "steps": 1e14}, "replay_size .* needs about"),
    ],
)
def test_bad_settings_are_named(tmp_path, settings, message):
    with pytest.raises(UserError, match=message):
        run.start(tiny_config(**{"preset": "critic"} | settings), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_wild_last_observation_and_a_float64_default_do_no_harm():
    class Exploding(Delayed):
        def step(self, action):
            observation, reward, terminated, *rest = super().step(action)
            return observation + 1e12 * terminated, reward, terminated, *rest

    env = GymnasiumEnv(lambda: Exploding(BOX), 2)
    torch.set_default_dtype(torch.float64)
    try:
        assert success(env, DiagonalGaussianMLPPolicy(env.spec, (8,))) > 0.85
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_task_that_fails_in_mid_episode_leaves_a_run_that_resumes_exactly(tmp_path, monkeypatch):
    class Failing(Target):
        def step(self, action):
            if (left := os.environ.get("STEPS_LEFT")) is not None:
                os.environ["STEPS_LEFT"] = str(int(left) - 1)
                assert int(left)
            return super().step(action)

    settings = {"preset": "critic", "horizon": 20, "batch_size": 200, "steps": 1000}
    settings |= {**SMALL_CRITIC, "round_steps": 40, "replay_size": 300, "hidden_sizes": [8]}
    shsodm_garage.train(Failing, out=tmp_path / "whole", **settings)
    with monkeypatch.context() as patch:
        patch.setenv("STEPS_LEFT", "750")
        with pytest.raises(UserError):
            shsodm_garage.train(Failing, out=tmp_path / "part", **settings)
    assert len(results(tmp_path / "part")) == 3
    shsodm_garage.resume(tmp_path / "part", Failing)
    assert results(tmp_path / "part") == results(tmp_path / "whole")


@pytest.mark.parametrize("target", [0.1, 0.4])
def test_sigma_goes_to_its_target(target):
    env = GymnasiumEnv(Target, 20)
    policy = DiagonalGaussianMLPPolicy(env.spec, (8,), init_std=0.2)
    sampler = BatchedSampler(policy, env, seed=0)
    options = {**SMALL_CRITIC, "critic_updates": 4, "round_steps": 20, "target_std": target}
    algo = CriticSHSODM(env.spec, policy, sampler, **options)
    for epoch in range(12):
        algo.update(sampler.obtain_samples(epoch, 400))
    assert policy.log_std.mean().exp().item() == pytest.approx(target, rel=0.25)


@pytest.mark.parametrize(
    ("pay", "discount", "expected"), [(-5, None, 0.99), (5, None, 0.995), (5, 0.9, 0.9)]
)
def test_gamma_follows_the_episodes_where_an_ending_is_a_loss(monkeypatch, pay, discount, expected):
    monkeypatch.setattr(estimator, "LOOKAHEAD_RATE", 1)
    env = GymnasiumEnv(lambda: TransformReward(Target(end_chance=1e-3), lambda _: pay), 3000)
    policy = DiagonalGaussianMLPPolicy(env.spec, (8,))
    options = SMALL_CRITIC | {"round_steps": 6000, "discount": discount}
    algo = CriticSHSODM(env.spec, policy, None, **options)
    algo.update(BatchedSampler(policy, env, seed=0).obtain_samples(0, 6000))
    assert algo.discount == pytest.approx(expected)


def test_garages_deterministic_action_is_squashed_too():
    policy = SquashedGaussianMLPPolicy(GymnasiumEnv("Pendulum-v1").spec, ())
    policy.network[0].bias.data.fill_(2)
    assert policy.get_action(np.zeros(3, np.float32))[1]["mean"] == pytest.approx(np.tanh(2))
