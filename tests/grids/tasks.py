"""A task whose machine is pre-empted. Importing this module registers it."""

import os
import signal
from pathlib import Path

import gymnasium

from tests.tasks import Target


class Preempted(Target):
    """Sends SIGTERM to its own process at the first step, unless the file `mark` exists."""

    def __init__(self, mark):
        super().__init__()
        self.mark = mark

    def step(self, action):
        if not Path(self.mark).exists():
            Path(self.mark).touch()
            os.kill(os.getpid(), signal.SIGTERM)
        return super().step(action)


gymnasium.register("Preempted-v0", Preempted, max_episode_steps=20)
PREEMPTED = "tests.grids.tasks:Preempted-v0"
