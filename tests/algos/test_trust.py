import copy

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import shsodm_garage
from shsodm_garage.estimators.critic import estimator
from shsodm_garage.policies import ObservationNormaliser
from shsodm_garage.policies.normaliser import keep_statistics
from tests.helpers import SMALL_CRITIC, results
from tests.tasks import Target


class Paid(gymnasium.Env):
    """The action alone decides the reward, and whether the episode ends."""

    observation_space = action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, reward, ends=lambda action: False):
        self.reward, self.ends = reward, ends

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step([0])[0], {}

    def step(self, action):
        seen = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return seen, float(self.reward(action[0])), bool(self.ends(action[0])), False, {}


def ledge():
    """Pays 1 for each step, until an action strays. Near 0, none is better than another."""
    return Paid(lambda a: 1, lambda a: abs(a) > 0.15)


@pytest.mark.parametrize("is_safe", [True, False])
def test_a_mastered_policy_is_safe_from_a_new_critic(tmp_path, monkeypatch, is_safe):
    if not is_safe:
        monkeypatch.setattr(estimator.CriticEstimator, "trust", lambda *_: 1.0)
    settings = SMALL_CRITIC | {"preset": "critic", "horizon": 20, "batch_size": 400}
    settings |= {"init_std": 0.02, "hidden_sizes": [8], "warmup_steps": 2500}
    master = shsodm_garage.train(ledge, out=tmp_path / "a", steps=400, **settings)
    shsodm_garage.train(ledge, out=tmp_path / "b", steps=6000, init_from=master, **settings)
    least = min(float(row["Evaluation/MinReturn"]) for row in results(tmp_path / "b"))
    assert (least == 20) == is_safe


@pytest.mark.parametrize("retreats", [True, False])
def test_an_iterate_that_falls_does_not_take_the_saved_policy_along(
    tmp_path, monkeypatch, retreats
):
    def slope():  # Up to a ledge, which the critic cannot foresee.
        return Paid(lambda a: 1 + 3 * a, lambda a: a > 0.5)

    if not retreats:
        monkeypatch.setattr(estimator.Replay, "mean_time", lambda _: 0)
    settings = SMALL_CRITIC | {"preset": "critic", "horizon": 20, "batch_size": 200}
    settings |= {"init_std": 0.05, "hidden_sizes": [8], "warmup_steps": 1500, "round_steps": 25}
    master = shsodm_garage.train(slope, out=tmp_path / "a", steps=400, **settings)
    run = shsodm_garage.train(slope, out=tmp_path / "b", steps=3400, init_from=master, **settings)
    assert (shsodm_garage.evaluate(run, slope, deterministic=True).mean() > 15) == retreats


def test_the_normaliser_learns_only_of_features_that_were_constant():
    trained = ObservationNormaliser(2)
    trained.update(torch.tensor([[0.0, 5], [2, 5]]))
    updated = copy.deepcopy(trained)
    updated.update(torch.tensor([[70.0, 3], [90, 7]]))
    keep_statistics(trained, updated, 0)
    assert (updated.mean.tolist(), updated.variance.tolist()) == ([1, 5], [1, 2])


def test_the_warm_up_leaves_the_policy_the_same_function(tmp_path):
    small = {"horizon": 20, "batch_size": 200, "steps": 400}
    source = shsodm_garage.train(Target, out=tmp_path / "a", **small)
    small |= {"preset": "critic", "init_from": source, "seed": 1, **SMALL_CRITIC}
    small |= {"warmup_steps": 2500}
    warmed, seen = shsodm_garage.train(Target, out=tmp_path / "b", **small), torch.ones(1, 2)
    assert warmed.policy(seen)[0].mean.equal(source.policy(seen)[0].mean)


def actions_after(task, out, **settings):
    """A thousand of the trained policy's draws."""
    settings |= {"preset": "critic", "horizon": 20, "steps": 4000, "batch_size": 400}
    run = shsodm_garage.train(task, out=out, **SMALL_CRITIC | {"round_steps": 50} | settings)
    return run.policy(torch.zeros(1000, 1))[0].sample()


@pytest.mark.parametrize("constant", [0, 10, -100])
def test_a_constant_in_the_reward_changes_only_the_values_level(tmp_path, constant):
    actions = actions_after(lambda: Paid(lambda a: constant - (a - 0.5) ** 2), tmp_path)
    assert actions.median() == pytest.approx(0.5, abs=0.15)
    value = (constant - (actions - 0.5).square().mean()) / (1 - 0.99)
    assert float(results(tmp_path)[-1]["Critic/MeanValue"]) == pytest.approx(value, abs=15)


@pytest.mark.parametrize("reward", [0, -1])
def test_a_task_that_pays_nothing_widens_a_narrow_policy(tmp_path, reward):
    assert actions_after(lambda: Paid(lambda a: reward), tmp_path, init_std=0.05).std() > 0.35


def test_a_goal_ends_the_search_though_it_pays_what_any_step_does(tmp_path):
    actions = actions_after(lambda: Paid(lambda a: -1, lambda a: a > 0.5), tmp_path)
    assert (actions > 0.5).float().mean() > 0.6  # The search's entropy allows 0.43 at most.
