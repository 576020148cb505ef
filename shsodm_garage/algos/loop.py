"""The loop that every algorithm shares: sample, update, log one row."""

import abc
import math
import time
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, ClassVar

import torch
from dowel import tabular
from garage import EpisodeBatch, Trainer
from garage.np.algos import RLAlgorithm
from garage.torch.policies.stochastic_policy import StochasticPolicy

from shsodm_garage.algos.device import policy_size
from shsodm_garage.algos.numerics import full_precision, one_thread
from shsodm_garage.algos.performance import log_episodes
from shsodm_garage.envs.environment import STAMP
from shsodm_garage.estimators import Model
from shsodm_garage.hyperparameters import Settings, check_not_removed
from shsodm_garage.updates.contract import Row, StepRule, arguments_of, rule_settings

LARGE_POLICY = 10**6  # Parameters, from which more threads pay for themselves.


class Algorithm(RLAlgorithm):
    """One batch of whole episodes an epoch, and what `update` learns from it.

    Attributes:
        device: Where the update runs.
        columns: What an update logs. dowel wants the same in every row, so a gap is NaN.
    """

    SETTINGS: ClassVar[type[Settings]]
    policy: StochasticPolicy
    device = torch.device("cpu")
    columns: tuple[str, ...] = ("Step/Norm", "Step/KL", "Policy/Entropy")

    def train(self, trainer: Trainer) -> float:
        """Train for the trainer's epochs, and return the last one's mean return."""
        mean_return = math.nan
        threads = nullcontext() if policy_size(self.policy) >= LARGE_POLICY else one_thread()
        with threads, full_precision():
            for _ in trainer.step_epochs():
                episodes, row = self._epoch(trainer)
                for column, value in row.items():
                    tabular.record(column, value)
                mean_return = log_episodes(trainer.step_itr, episodes, self.discount)
                if trainer._train_args.store_episodes:
                    trainer.step_episode = episodes.to_list()
                trainer.step_itr += 1
        return mean_return

    @property
    @abc.abstractmethod
    def discount(self) -> float:
        """γ, for the log's discounted return."""

    @abc.abstractmethod
    def update(self, episodes: EpisodeBatch) -> Row:
        """Learn from the episodes, and return the log's columns."""

    @abc.abstractmethod
    def model(self, policy: StochasticPolicy, episodes: EpisodeBatch) -> Model:
        """The local model at `policy`, which sampled these episodes. Nothing is learnt."""

    @abc.abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """All that training depends on, bar the sampler, as tensors and plain data."""

    @abc.abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state_dict`."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | STAMP

    def _checked(self, given: Mapping[str, object]) -> Any:
        """The `SETTINGS` with these values."""
        if unknown := given.keys() - self.SETTINGS.model_fields.keys():
            check_not_removed(unknown)
            raise TypeError(f"{type(self).__name__} has no argument {min(unknown)!r}")
        return self.SETTINGS.checked(given)

    def _take_rule_settings(
        self, rule: type[StepRule], given: dict[str, object]
    ) -> dict[str, object]:
        """The rule's settings, which leave `given`."""
        settings = rule_settings(rule, given, self.SETTINGS.model_fields)
        for key, argument in arguments_of(rule).items():
            given.pop(argument.name if argument.name in given else key, None)
        return settings

    def _blank_row(self) -> Row:
        return dict.fromkeys(self.columns, math.nan) | {"Step/Accepted": 0, "Time/Direction": 0.0}

    def _epoch(self, trainer: Trainer) -> tuple[EpisodeBatch, Row]:
        began = time.perf_counter()
        episodes = trainer.obtain_episodes(trainer.step_itr, self._batch_size(trainer))
        return episodes, {"Time/Sampling": time.perf_counter() - began} | self.update(episodes)

    def _batch_size(self, trainer: Trainer) -> int | None:
        return None  # The one given to `trainer.train`.
