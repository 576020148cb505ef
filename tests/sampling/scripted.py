"""A task whose starts and rewards a test writes, and short ways to sample it."""

from contextlib import contextmanager

import gymnasium
import numpy as np
import torch
from gymnasium import spaces

from shsodm_garage import BatchedSampler, CategoricalMLPPolicy, DiagonalGaussianMLPPolicy

FIELDS = ("observations", "last_observations", "actions", "rewards", "step_types", "lengths")


class Scripted(gymnasium.Env):
    """Shows `start()` all episode, pays `pay(action)` and reports `report(action)`."""

    def __init__(self, level=1):
        self.observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space, self.level = spaces.Discrete(2), level

    def start(self):
        return 0.0

    def pay(self, action):
        return self.level

    def ends(self, action):
        return False

    def report(self, action):
        return {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown, self.time = np.array([self.start()]), 0
        return self.shown, {}

    def step(self, action):
        self.time += 1
        return self.shown, self.pay(action), self.ends(action), False, self.report(action)


def by_id(kind):
    name = f"{kind.__name__}-v0"
    if name not in gymnasium.registry:
        gymnasium.register(name, kind)
    return name


# The three ways to give GymnasiumEnv a task of some class.
FORMS = {"id": by_id, "factory": lambda kind: kind, "instance": lambda kind: kind()}


@contextmanager
def sampling(env, policy=None, seed=0, **options):
    torch.manual_seed(0)
    kind = CategoricalMLPPolicy if hasattr(env.action_space, "n") else DiagonalGaussianMLPPolicy
    sampler = BatchedSampler(policy or kind(env.spec, (4,)), env, seed=seed, **options)
    try:
        yield sampler
    finally:
        sampler.shutdown_worker()


def sample(env, n_episodes, **options):
    with sampling(env, **options) as sampler:
        return sampler.obtain_episodes(n_episodes)


def returns(batch):
    return np.add.reduceat(batch.rewards, batch.lengths.cumsum() - batch.lengths).tolist()


def assert_same(ours, theirs):
    for field in FIELDS:
        np.testing.assert_array_equal(getattr(ours, field), getattr(theirs, field))
    np.testing.assert_equal(ours.env_infos, theirs.env_infos)
