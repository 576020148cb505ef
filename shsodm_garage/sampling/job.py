"""Which episodes a rollout runs, so that a batch is near its budget and favours no length.

Whether an episode begins depends only on episodes that have ended, and each that begins is kept.
By Wald's identity, sums over them are then unbiased.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from shsodm_garage.sampling.actors import Actor
from shsodm_garage.sampling.copies import Update

EPISODE_NUMBER = "shsodm/number"  # The episode info that joins the fragments of one episode.


@dataclass(frozen=True)
class Job:
    """A set of episodes, each run to its end. They are dealt out to the copies in turn.

    Attributes:
        episode_seeds: By the episodes' numbers, which go on from those of the last job.
        seed: The sampler's, from which copies are made.
        updates: To make to the copies first, one for each `GymnasiumEnv` in the environment.
        drawn: The global generators that the task has used so far.
        quota: One copy's part of the batch, in steps.
        interval: If the policy learns as it goes, the calls of it from one update to the next.
    """

    actor: Actor
    action_seed: int
    episode_seeds: dict[int, int]
    n_copies: int
    horizon: int
    seed: int = 0
    updates: list[Update] = field(default_factory=list)
    drawn: list[str] | None = None
    quota: float = math.inf
    interval: int = 0

    def goes_on(self, steps: int, longest: int) -> bool:
        """Whether a copy that has taken these steps starts its next episode.

        Past its quota, it does only if an episode of twice its longest would end within a horizon
        of the quota. A copy is judged by its own episodes alone, so no worker waits for another.

        A policy that learns as it goes needs no unbiased sum, but equal steps from every copy: one
        that explores harder falls sooner, and would otherwise be a small part of what it sees.
        """
        if self.interval:
            return steps < self.quota
        return steps <= self.quota + max(0, self.horizon - 2 * longest)


def episodes_for(steps: float, recent_lengths: list[int]) -> int:
    """With half a standard deviation to spare, since a small second rollout wastes the batching."""
    mean = np.mean(recent_lengths)
    return math.ceil((steps + 0.5 * np.std(recent_lengths) * math.sqrt(steps / mean)) / mean)
