"""Rewards in units that fit the critics' fixed support."""

import math
from dataclasses import dataclass, field

import numpy as np
from garage import EpisodeBatch
from scipy.signal import lfilter
from torch import Tensor

from shsodm_garage.estimators.critic.constants import CENTRING_STEPS, SUPPORT
from shsodm_garage.estimators.episodes import terminations
from shsodm_garage.sampling.job import EPISODE_NUMBER


@dataclass
class RewardScaler:
    """Reward centring, and then SimbaV2's scaling by the running discounted return G ← γG + r.

    Subtracting c from each reward, and its discounted sum from an episode that terminates, lowers
    every value by c/(1 − γ) and changes no choice. c is the mean of the first rewards. If an
    episode terminates among them, the values' level is what there is to learn, and c is 0.

    Attributes:
        steps: How many rewards it has seen.
        has_terminated: Whether any episode has ended by the task's own rule.
        centre: c.
        largest: The greatest size of G, which is 0 until the centred rewards have varied.
        running: G in each episode of the latest batch, by the episode's number.
    """

    steps: int = 0
    has_terminated: bool = False
    centre: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0
    running: dict[int, float] = field(default_factory=dict)

    @property
    def scale(self) -> float:
        """G's standard deviation, unless its greatest size would then fall off the support."""
        variance = self.squares / self.steps - (self.total / self.steps) ** 2
        return max(math.sqrt(max(variance, 0)), self.largest / SUPPORT) or 1.0

    def add(self, episodes: EpisodeBatch, discount: float) -> None:
        """Take in whole episodes, or the latest piece of each."""
        numbers = episodes.episode_infos_by_episode.get(EPISODE_NUMBER)
        terminated = np.zeros(len(episodes.rewards), bool)
        terminated[episodes.lengths.cumsum() - 1] = terminations(episodes)
        self.add_steps(episodes.rewards, terminated, episodes.lengths, discount, numbers)

    def add_steps(
        self,
        rewards: np.ndarray,
        terminated: np.ndarray,
        lengths: np.ndarray,
        discount: float,
        numbers: np.ndarray | None = None,
    ) -> None:
        """The same for steps that are given end to end."""
        rewards = rewards.astype(np.float64)
        self.has_terminated |= bool(terminated.any())
        if self.steps < CENTRING_STEPS:
            origin = self.centre if self.steps else rewards[0]  # A constant then leaves exactly 0.
            mean = origin + (rewards - origin).sum() / (self.steps + len(rewards))
            self.centre = 0.0 if self.has_terminated else float(mean)
        self.steps += len(rewards)
        centred = rewards - self.centre * (1 + terminated * discount / (1 - discount))
        before = self.running
        running = {}
        for place, piece in enumerate(np.split(centred, lengths.cumsum()[:-1])):
            number = -1 if numbers is None else int(numbers[place])
            carried = [discount * before.get(number, 0.0)]
            returns = lfilter([1], [1, -discount], piece, zi=carried)[0]
            running[number] = float(returns[-1])
            self.total += float(returns.sum())
            self.squares += float(returns @ returns)
            self.largest = max(self.largest, float(abs(returns).max()))
        self.running = {} if numbers is None else running

    def scaled(self, rewards: Tensor, terminated: Tensor, discount: float) -> Tensor:
        charged = self.centre * (1 + terminated.double() * discount / (1 - discount))
        return ((rewards - charged) / self.scale).float()

    def unscaled(self, value: float, discount: float) -> float:
        """A critic's value, in the task's own units."""
        return value * self.scale + self.centre / (1 - discount)
