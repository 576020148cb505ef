"""Copies that share a simulator are refused, and copies that are only unrepeatable are not."""

import random

import gymnasium
import numpy as np
import pytest
from garage.envs import normalize
from gymnasium import spaces
from gymnasium.wrappers import NormalizeObservation, NormalizeReward

from shsodm_garage import GymnasiumEnv
from tests.sampling.scripted import Scripted, returns, sample

WORLD = {}
COIN = random.Random()


class Odometer(Scripted):
    """Pays the steps that the one world has taken since its last reset."""

    def start(self):
        WORLD["steps"] = 0
        return COIN.random()  # Which no seed reaches.

    def pay(self, action):
        WORLD["steps"] += 1
        return WORLD["steps"]


class Goal(Scripted):
    """Only a reset writes to the world."""

    def start(self):
        WORLD["goal"] = self.np_random.random()
        return WORLD["goal"]

    def pay(self, action):
        return float(WORLD["goal"] == self.shown[0])


SHARING = {
    "a world": lambda: GymnasiumEnv(Odometer, 4),
    "a goal": lambda: GymnasiumEnv(Goal, 1),
    "an instance": lambda: GymnasiumEnv(Odometer(), 4),
    "normalised": lambda: GymnasiumEnv(lambda: NormalizeObservation(NormalizeReward(Goal())), 4),
    "garage's wrapper": lambda: normalize(GymnasiumEnv(Odometer, 4)),
    "a vector": lambda: GymnasiumEnv(lambda: gymnasium.vector.SyncVectorEnv([Odometer] * 2), 4),
}


@pytest.mark.parametrize("name", SHARING)
def test_copies_that_share_a_simulator_are_refused(name):
    with pytest.raises(ValueError, match=r"share some state.*n_envs=1"):
        sample(SHARING[name](), 2)


def test_one_copy_at_a_time_is_right_and_workers_change_nothing():
    assert returns(sample(GymnasiumEnv(Odometer, 4), 3, n_envs=1)) == [10] * 3
    with pytest.raises(ValueError, match="n_envs=1"):
        sample(GymnasiumEnv(Odometer, 4), 3, n_envs=2, n_workers=2)


class Unseeded(Scripted):
    def start(self):
        return float(COIN.random() < 0.5)


class Alternates(Scripted):
    def start(self):
        self.level = 3 - self.level
        return 0.0


class SharesASpace(Scripted):
    noise = spaces.Box(0, 1, (1,), np.float64)

    def __init__(self):
        super().__init__()
        self.observation_space = self.noise

    def pay(self, action):
        return self.observation_space.sample()[0] + np.random.random()


@pytest.mark.parametrize("kind", [Unseeded, Alternates, SharesASpace])
def test_a_task_need_not_be_repeatable(kind):
    assert sample(GymnasiumEnv(kind, 3), 2).lengths.tolist() == [3, 3]


def test_the_check_leaves_no_trace_in_the_copies_that_are_sampled():
    assert returns(sample(GymnasiumEnv(Alternates, 1), 4, n_envs=2)) == [2, 2, 1, 1]
