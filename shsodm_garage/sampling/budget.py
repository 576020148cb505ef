"""How many episodes to run, so that a batch is near its budget and favours no length.

Whether an episode begins depends only on episodes that have ended, and each that begins is kept.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

Starts = dict[int, tuple[int, int]]  # By copy: its next episode, and the step at which it begins.

CAUTION = 4  # Once episodes have lengthened, allow for this many times the longest so far.


@dataclass(frozen=True)
class Pace:
    """Pauses a copy whose next episode might end more than one horizon past its share.

    A copy is judged by its own episodes alone, so that no worker waits for another.

    Attributes:
        share: Its part of the budget, in steps. Until then it never pauses.
        mean: Of the lengths that were expected, with their standard deviation `spread`.
    """

    share: float
    horizon: int
    mean: float = 0
    spread: float = 0

    def pauses(self, lengths: list[int], steps: int) -> bool:
        if steps <= self.share:
            return False
        expected = len(lengths) * self.mean + 3 * self.spread * math.sqrt(len(lengths))
        following = max(lengths) * (CAUTION if steps > expected else 1)
        return steps + following > self.share + self.horizon


class Plan:
    """The episodes for `steps` steps, if they are as long as the `recent` ones.

    If they prove longer, copies pause. Their remaining episodes are run only while the round stays
    within `limit`, which is the budget and one whole episode for each of `n_envs` copies.
    """

    def __init__(self, steps: float, recent: list[int], n_envs: int, horizon: int) -> None:
        mean, spread = float(np.mean(recent)), float(np.std(recent))
        # Half a standard deviation to spare, since a small second round wastes the batching.
        self.n_episodes = math.ceil((steps + 0.5 * spread * math.sqrt(steps / mean)) / mean)
        self.limit, self._horizon = steps + n_envs * horizon, horizon
        self._n_copies = min(n_envs, self.n_episodes)
        can_overrun = self.n_episodes * horizon > self.limit
        self.pace = Pace(steps / n_envs, horizon, mean, spread) if can_overrun else None

    def resume(self, lengths: Mapping[int, int]) -> tuple[Starts, Pace] | None:
        """Which paused copies go on, given the lengths so far by episode number."""
        total, left = sum(lengths.values()), self.n_episodes - len(lengths)
        spare = self.limit - total
        if not left or spare < max(self._horizon, left * total / len(lengths)):
            return None
        starts: Starts = {}
        for copy in range(self._n_copies):
            done = [
                lengths[j] for j in range(copy, self.n_episodes, self._n_copies) if j in lengths
            ]
            following = copy + len(done) * self._n_copies
            if following < self.n_episodes and (len(starts) + 1) * self._horizon <= spare:
                starts[copy] = following, sum(done)
        return starts, Pace(spare / len(starts) - self._horizon, self._horizon)
