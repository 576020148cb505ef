"""Whatever generator a task draws from, one seed gives one set of distinct episodes."""

import random

import numpy as np
import pytest
import torch
from garage.torch.policies import GaussianMLPPolicy
from gymnasium import spaces

from shsodm_garage import GymnasiumEnv
from shsodm_garage.envs.streams import global_states
from tests.sampling.scripted import FORMS, Scripted, assert_same, by_id, returns, sample, sampling


class Noisy(Scripted):
    """Each reward is a draw from the next of its generators."""

    def __init__(self):
        super().__init__()
        self.action_space = spaces.Box(-1, 1, (1,))
        self.kept = {"a": np.random.default_rng(0), "b": [np.random.RandomState()]}
        self.python, self.torch = random.Random(0), torch.Generator()

    def reset(self, *, seed=None, options=None):  # It forgets to seed its np_random.
        self.shown, self.time = np.random.random(1), 0
        return self.shown, {}

    def pay(self, action):
        return [
            self.kept["a"].random,
            self.kept["b"][0].random,
            self.python.random,
            lambda: torch.rand((), generator=self.torch).item(),
            self.np_random.random,
            lambda: self.observation_space.sample()[0],
            random.random,
            np.random.normal,
            lambda: torch.rand(()).item(),
        ][self.time - 1]()


@pytest.mark.parametrize("form", FORMS.values(), ids=list(FORMS))
def test_every_generator_follows_the_seed_for_any_number_of_workers(form):
    def two_batches(**options):
        env = GymnasiumEnv(form(Noisy), 9)
        torch.manual_seed(0)
        policy = GaussianMLPPolicy(env.spec, (4,), hidden_nonlinearity=torch.relu)
        with sampling(env, policy, n_envs=3, **options) as sampler:
            return [sampler.obtain_episodes(5) for _ in range(2)]

    ours = two_batches()
    for batch, other in zip(ours, two_batches(n_workers=2), strict=True):
        assert_same(batch, other)
    for field in ("rewards", "actions"):
        values = np.concatenate([getattr(b, field) for b in ours + two_batches(seed=1)])
        assert len(np.unique(values)) == 20 * 9


def test_sampling_leaves_the_global_generators_alone():
    with sampling(GymnasiumEnv(Noisy, 9)) as sampler:
        before = global_states()
        sampler.obtain_episodes(3)
        after = global_states()
    assert torch.equal(before.pop("torch"), after.pop("torch"))
    np.testing.assert_equal(before, after)


class NoisyLater(Scripted):
    def pay(self, action):
        return random.random() if self.level > 1 else 0


def test_a_task_that_begins_to_draw_later_still_resumes_exactly():
    env = GymnasiumEnv(NoisyLater, 2)
    with sampling(env, n_workers=2) as first, sampling(env, n_workers=2) as second:
        first.obtain_episodes(4)
        env.apply(lambda task: setattr(task, "level", 2))
        second.load_state_dict(first.state_dict())
        batch = first.obtain_episodes(4)
        assert len(set(batch.rewards)) == 8
        assert_same(batch, second.obtain_episodes(4))
        with sampling(env) as alone:
            alone.load_state_dict(first.state_dict())
            assert_same(first.obtain_episodes(4), alone.obtain_episodes(4))


class Maze(Scripted):
    def __init__(self):
        super().__init__(np.random.random())


def test_an_id_is_one_task_and_a_factory_may_be_many():
    env = GymnasiumEnv(by_id(Maze), 1)
    assert returns(sample(env, 3)) == [env.task.unwrapped.level] * 3
    levels = returns(sample(GymnasiumEnv(Maze, 1), 3))
    assert len(set(levels)) == 3
    assert returns(sample(GymnasiumEnv(Maze, 1), 3, n_workers=2)) == levels
