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
from torch import nn
from torch.distributions import Categorical
from torch.overrides import TorchFunctionMode

import shsodm_garage
from shsodm_garage import (
    SHSODM,
    BatchedSampler,
    CategoricalMLPPolicy,
    CriticSCRN,
    CriticSHSODM,
    DiagonalGaussianMLPPolicy,
    GymnasiumEnv,
    MultiCategoricalMLPPolicy,
    NormalisedLinearBaseline,
    SquashedGaussianMLPPolicy,
    UserError,
)
from shsodm_garage.policies import TorchPolicy
from shsodm_garage.runs import run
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
    for epoch in range(6):
        row = algo.update(sampler.obtain_samples(epoch, 400))
        assert row["Step/KL"] <= 0.3
        assert set(algo.columns) <= set(row)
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
        (spaces.MultiBinary(12), MultiCategoricalMLPPolicy, {"radius": 0.025}),
        (spaces.Box(-np.inf, np.inf, (1,)), SquashedGaussianMLPPolicy, {}),
    ],
)
def test_a_delayed_reward_is_learnt(space, policy, options):
    env = GymnasiumEnv(lambda: Delayed(space), 2)
    assert success(env, policy(env.spec, (8,)), **options) > 0.85


@pytest.mark.parametrize("units", [{"offset": 1e9}, {"pay": 1e-8}, {"pay": 1e8}])
def test_units_do_not_matter(units):
    env = GymnasiumEnv(lambda: Delayed(BOX, **units), 2)
    assert success(env, DiagonalGaussianMLPPolicy(env.spec, (8,), 0.5, True)) > 0.85


def test_a_task_that_never_pays_is_no_fault():
    env = GymnasiumEnv(lambda: Delayed(spaces.Discrete(2), pay=0.0), 2)
    policy = CategoricalMLPPolicy(env.spec, (8,))
    algo = CriticSHSODM(env.spec, policy, None, **SMALL_CRITIC)
    row = algo.update(BatchedSampler(policy, env, seed=0).obtain_samples(0, 400))
    assert row["Step/Finite"] == 1
    assert row["Policy/Entropy"] > 0.5


def test_a_rare_reward_in_one_step_episodes_is_found(tmp_path):
    class Rare(Delayed):
        def step(self, action):
            paid = float(action == 1 and self.np_random.random() < 0.02)
            return np.zeros(3), paid, True, False, {}

    settings = {"preset": "critic", "horizon": 1, "steps": 4000, "batch_size": 1000, **SMALL_CRITIC}
    run = shsodm_garage.train(lambda: Rare(spaces.Discrete(2)), out=tmp_path, **settings)
    assert {row["Step/Finite"] for row in results(tmp_path)} == {"1"}
    assert run.policy(torch.tensor([[1.0, 0, 0], [-1, 0, 0]]))[0].probs[:, 1].min() > 0.6


class Tokens(TorchPolicy):
    def __init__(self, env_spec, mixer):
        super().__init__(env_spec, "Tokens")
        self.embed, self.mixer, self.head = nn.Linear(3, 8), mixer, nn.Linear(4, 2)

    def forward(self, observations):
        mixed = self.mixer(self.embed(observations).view(-1, 2, 4).transpose(0, 1))
        mixed = mixed[0] if isinstance(mixed, tuple) else mixed
        return Categorical(logits=self.head(mixed.sum(0))), {}


@pytest.mark.parametrize("mixer", [nn.LSTM(4, 4), nn.TransformerEncoderLayer(4, 1, 4, 0.0)])
def test_a_policy_may_have_attention_or_a_recurrent_layer(mixer):
    env = GymnasiumEnv(lambda: Delayed(spaces.Discrete(2)), 2)
    assert success(env, Tokens(env.spec, mixer)) > 0.85


@pytest.mark.parametrize("norm", ["kl", "kfac", "critic"])
def test_no_derivative_goes_through_cudnns_recurrent_layers(norm):
    """They have no second derivative, which only a GPU would show."""
    uses_cudnn = set()

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function is torch.gru and torch.is_grad_enabled():
                uses_cudnn.add(torch.backends.cudnn.enabled)
            return function(*args, **kwargs or {})

    env = GymnasiumEnv(lambda: Delayed(spaces.Discrete(2)), 2)
    policy = Tokens(env.spec, nn.GRU(4, 4))
    episodes = BatchedSampler(policy, env, seed=0).obtain_samples(0, 100)
    if norm == "critic":
        algo = CriticSHSODM(env.spec, policy, None, **SMALL_CRITIC)
    else:
        algo = SHSODM(env.spec, policy, NormalisedLinearBaseline(env.spec), None, norm=norm)
    with Watch():
        algo.update(episodes)
    assert uses_cudnn == {False}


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


@pytest.mark.parametrize("algo", ["shsodm", "scrn"])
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

    def spoil_the_critic(row):
        algo = trainers[0]._algo
        if not good and row["Step/Accepted"]:
            good.append(copy.deepcopy(dict(algo.policy.named_parameters())))
            algo._estimator.critics._online[0].weights.fill_(np.nan)

    settings = {"preset": "critic", "batch_size": 40, "horizon": 20, **SMALL_CRITIC}
    with pytest.raises(UserError, match="the critic is not finite"):
        shsodm_garage.train(Target, out=tmp_path, callback=spoil_the_critic, **settings)
    assert "the critic is not finite" in capsys.readouterr().err
    kept = shsodm_garage.load_policy(tmp_path, Target)
    torch.testing.assert_close(dict(kept.named_parameters()), good[0])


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
    options = {**SMALL_CRITIC, "critic_updates": 2, "round_steps": 30, "target_std": target}
    algo = CriticSHSODM(env.spec, policy, sampler, **options)
    for epoch in range(12):
        algo.update(sampler.obtain_samples(epoch, 400))
    assert policy.log_std.mean().exp().item() == pytest.approx(target, rel=0.25)


@pytest.mark.parametrize(("discount", "expected"), [(None, 0.995), (0.9, 0.9)])
def test_one_schedule_halves_the_step_and_one_less_gamma(discount, expected):
    env = GymnasiumEnv(lambda: Target(end_chance=0), 20)
    policy = DiagonalGaussianMLPPolicy(env.spec, (8,))
    options = SMALL_CRITIC | {"schedule_steps": 200, "discount": discount, "hessian": "zero"}
    algo = CriticSHSODM(env.spec, policy, None, **options)
    row = algo.update(BatchedSampler(policy, env, seed=0).obtain_samples(0, 600))
    assert algo.discount == pytest.approx(expected)
    assert row["Critic/Trust"] == pytest.approx(1 / 4)
    assert 0 < row["Step/KL"] <= 2 * 0.15 / 4


def test_garages_deterministic_action_is_squashed_too():
    policy = SquashedGaussianMLPPolicy(GymnasiumEnv("Pendulum-v1").spec, ())
    policy.network[0].bias.data.fill_(2)
    assert policy.get_action(np.zeros(3, np.float32))[1]["mean"] == pytest.approx(np.tanh(2))
