"""Keeps a trained policy from being ruined by a critic that has seen little but its successes."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import nn

from shsodm_garage.policies.normaliser import normalisers

DEVIATIONS = 3  # Standard errors by which a batch's mean return may fall short.
SHRINK, GROW = 0.1, 1.2
FIRST_PACE, LEAST_PACE = 0.03, 1e-3
DOUBT = 0.2  # Steps shorten once Q's spread over the actions is under this share of its error.
RESOLUTION = 3e-3  # No critic is taken to know its values to a smaller share of their size.


@dataclass
class Safeguard:
    """A trust region on measured returns: steps that lower them are undone, and shortened.

    Attributes:
        pace: Multiplies the bound on a step's KL divergence.
        returns: Of the episodes that the trained policy ran, which later ones are held to.
        kept: The last policy whose batch was no worse than their mean.
        has_moved: Whether the policy has left that one.
    """

    pace: float = FIRST_PACE
    returns: list[float] = field(default_factory=list)
    kept: dict[str, Any] = field(default_factory=dict)
    has_moved: bool = False

    def allows(self, policy: nn.Module, returns: list[float], is_warm: bool) -> bool:
        """Judge the policy that earned `returns`, and put `kept` back if it fell short."""
        mean = np.mean(returns)
        if not self.has_moved:  # No step is to blame, though the task may have changed.
            self.returns = self.returns + returns
        elif mean < self._floor(len(returns)):
            policy.load_state_dict(self.kept)
            self.pace, self.has_moved = max(LEAST_PACE, SHRINK * self.pace), False
            return False
        else:
            self.pace = min(1, GROW * self.pace)
        if not self.has_moved or mean >= np.mean(self.returns):
            self.kept = copy.deepcopy(policy.state_dict())
        self.has_moved = is_warm
        return True

    def scale(self, spread: float, error: float, value: float) -> float:
        """The pace, or less if what the critic says of the actions is lost in its own error.

        So it is where a policy does well whatever its noise, and a step would be a random walk.
        """
        doubt = DOUBT * math.hypot(error, RESOLUTION * value)
        return self.pace * (1 if spread >= doubt else (spread / doubt) ** 2)

    def _floor(self, count: int) -> float:
        return float(np.mean(self.returns) - DEVIATIONS * np.std(self.returns) / count**0.5)


def keep_statistics(trained: nn.Module, updated: nn.Module) -> None:
    """Undo an update of the normalisers, which moves a policy, but for features new to them."""
    for old, new in zip(normalisers(trained), normalisers(updated), strict=True):
        is_known = ((old.variance > 0) & (old.count > 0)).to(new.mean.device)
        for name in ("mean", "mean_remainder", "variance"):
            now = getattr(new, name)
            now.copy_(getattr(old, name).to(now).where(is_known, now))
