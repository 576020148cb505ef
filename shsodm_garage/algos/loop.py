"""The loop that every algorithm shares: sample, update, log one row."""

import abc
import math
import time
from contextlib import nullcontext
from typing import Any

import torch
from dowel import tabular
from garage import EpisodeBatch, Trainer
from garage.np.algos import RLAlgorithm
from garage.torch.policies.stochastic_policy import StochasticPolicy

from shsodm_garage.algos.device import policy_size
from shsodm_garage.algos.performance import log_episodes
from shsodm_garage.algos.threads import one_thread

Row = dict[str, float]  # The log's columns for one epoch.
LARGE_POLICY = 10**6  # Parameters, from which more threads pay for themselves.


class Algorithm(RLAlgorithm):
    """One batch of whole episodes an epoch, and what `update` learns from it."""

    # What an update logs. dowel wants the same columns in every row, so a gap is NaN.
    COLUMNS: tuple[str, ...] = ("Step/Accepted", "Step/Norm", "Step/KL", "Policy/Entropy")
    policy: StochasticPolicy
    _device = torch.device("cpu")

    def train(self, trainer: Trainer) -> float:
        """Train for the trainer's epochs, and return the last one's mean return."""
        mean_return = math.nan
        with nullcontext() if policy_size(self.policy) >= LARGE_POLICY else one_thread():
            for _ in trainer.step_epochs():
                episodes, row = self._epoch(trainer)
                for column, value in row.items():
                    tabular.record(column, value)
                mean_return = log_episodes(trainer.step_itr, episodes, self.discount)
                trainer.step_itr += 1
        return mean_return

    @property
    def device(self) -> torch.device:
        """Where the update runs."""
        return self._device

    @property
    @abc.abstractmethod
    def discount(self) -> float:
        """γ, for the log's discounted return."""

    @abc.abstractmethod
    def update(self, episodes: EpisodeBatch) -> Row:
        """Learn from the episodes, and return the log's columns."""

    @abc.abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """All that training depends on, bar the sampler, as tensors and plain data."""

    @abc.abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state_dict`."""

    def _epoch(self, trainer: Trainer) -> tuple[EpisodeBatch, Row]:
        began = time.perf_counter()
        episodes = trainer.obtain_episodes(trainer.step_itr, self._batch_size(trainer))
        return episodes, {"Time/Sampling": time.perf_counter() - began} | self.update(episodes)

    def _batch_size(self, trainer: Trainer) -> int | None:
        return None  # The one given to `trainer.train`.
