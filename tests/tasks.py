"""Tiny tasks for tests. Importing this module registers them, as a user's module would."""

import os
import time
from pathlib import Path

import gymnasium
import numpy as np
from gymnasium import spaces


class Target(gymnasium.Env):
    """Pays for actions near a target that the observation shows. Episodes end at random."""

    def __init__(self, end_chance=0.1, fault=None, tally=None, action_space=None):
        self.observation_space = spaces.Box(-1, 1, (2,), np.float64)
        self.action_space = spaces.Box(-1, 1, (2,)) if action_space is None else action_space
        self.end_chance, self.fault, self.tally = end_chance, fault, tally

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.target = self.np_random.uniform(-1, 1, 2)
        return self.target, {}

    def step(self, action):
        self.last_action = action
        if self.tally:
            with Path(self.tally).open("a") as file:
                file.write(".")
        if self.fault == "raise":
            raise RuntimeError("the motor fell off")
        if self.fault == "exit":
            os._exit(7)
        if self.fault == "hang":
            time.sleep(60)
        reward = (
            np.nan if self.fault == "nan" else -np.square(np.ravel(action)[:2] - self.target).sum()
        )
        return self.target, reward, bool(self.np_random.random() < self.end_chance), False, {}


gymnasium.register("Target-v0", Target, max_episode_steps=20)
gymnasium.register("Endless-v0", Target)
TARGET = "tests.tasks:Target-v0"
