import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import shsodm_garage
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


def test_the_warm_up_leaves_the_policy_the_same_function(tmp_path):
    small = {"horizon": 20, "batch_size": 200, "steps": 400}
    source = shsodm_garage.train(Target, out=tmp_path / "a", **small)
    small |= {"preset": "critic", "init_from": source, "seed": 1, **SMALL_CRITIC}
    small |= {"warmup_steps": 2500}
    warmed, seen = shsodm_garage.train(Target, out=tmp_path / "b", **small), torch.ones(1, 2)
    assert warmed.policy(seen)[0].mean.equal(source.policy(seen)[0].mean)


def actions_after(task, out, **settings):
    """A thousand of the trained policy's draws."""
    settings |= {
        "preset": "critic",
        "horizon": 20,
        "steps": 2000,
        "batch_size": 400,
        "discount": 0.9,
    }
    run = shsodm_garage.train(
        task,
        out=out,
        **SMALL_CRITIC | {"round_steps": 80, "hidden_sizes": [8], "eval_every": 0} | settings,
    )
    return run.policy(torch.zeros(1000, 1))[0].sample()


@pytest.mark.parametrize("constant", [0, 10, -100])
def test_a_constant_in_the_reward_changes_only_the_values_level(tmp_path, constant):
    actions = actions_after(lambda: Paid(lambda a: constant - (a - 0.5) ** 2), tmp_path)
    assert actions.median() == pytest.approx(0.5, abs=0.15)
    value = (constant - (actions - 0.5).square().mean()) / (1 - 0.9)
    assert float(results(tmp_path)[-1]["Critic/MeanValue"]) == pytest.approx(value, abs=1.5)


@pytest.mark.parametrize(("pay", "ends"), [(-1, 1), (1, 0)])
def test_an_ending_is_sought_if_steps_cost_and_shunned_if_they_pay(tmp_path, pay, ends):
    actions = actions_after(lambda: Paid(lambda a: pay, lambda a: a > 0.2), tmp_path)
    assert (actions > 0.2).float().mean() == pytest.approx(ends, abs=0.2)


def test_a_trained_policys_steps_grow_from_nothing_after_the_hold(tmp_path):
    small = {"horizon": 20, "batch_size": 200, "env_kwargs": {"end_chance": 0}, "preset": "critic"}
    small |= SMALL_CRITIC | {"warmup_steps": 400, "schedule_steps": 10**12, "n_envs": 5}
    source = shsodm_garage.train(Target, out=tmp_path / "a", steps=1, **small)
    shsodm_garage.train(Target, out=tmp_path / "b", steps=1400, init_from=source, **small)
    shares = [float(row["Critic/Trust"]) ** 0.5 for row in results(tmp_path / "b")]
    assert shares == pytest.approx([np.nan, np.nan, 0.25, 0.5, 0.75, 1, 1], nan_ok=True)


class PaidLate(Paid):
    """The action counts from a copy's ninth episode."""

    def __init__(self, pay):
        super().__init__(lambda action: pay + action * (self.episodes > 8))
        self.episodes = 0

    def reset(self, *, seed=None, options=None):
        self.episodes += 1
        return super().reset(seed=seed)


@pytest.mark.parametrize("pay", [0, 0.1, -7.3])
def test_a_trained_policy_is_held_until_a_reward_differs(tmp_path, pay):
    small = {"horizon": 20, "batch_size": 200, "n_envs": 5}
    source = shsodm_garage.train(lambda: Paid(abs), out=tmp_path / "a", steps=1, **small)
    small |= SMALL_CRITIC | {"preset": "critic", "warmup_steps": 200, "schedule_steps": 10**12}
    small |= {"steps": 1400, "init_from": source}
    shsodm_garage.train(lambda: PaidLate(pay), out=tmp_path / "b", **small)
    shares = [float(row["Critic/Trust"]) ** 0.5 for row in results(tmp_path / "b")]
    assert shares == pytest.approx([*[np.nan] * 4, 0.5, 1, 1], abs=0.01, nan_ok=True)
