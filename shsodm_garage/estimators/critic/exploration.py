"""How much noise the policy keeps. The critic's values alone would always ask for none."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from shsodm_garage.estimators.critic.losses import CategoricalLoss, GaussianLoss

ALPHA_RATE, ALPHA_RANGE = 0.03, (1e-3, 3.0)  # A round moves log α by this much at most.
ENTROPY_SHARE = 0.25  # Of a uniform choice's, for discrete actions.
BONUS = 1.0
SEARCH_STD, SEARCH_CORRELATION = 0.5, 0.9


@dataclass
class Exploration:
    """An entropy target, and a wider search for as long as the task has paid nothing.

    Attributes:
        target_std: The geometric mean of σ, in halves of the action's interval.
        alpha: The entropy's weight in the loss.
        is_searching: Whether no reward has yet told one state from another. None until one is seen.
        bonus: The entropy's weight in the critic's targets, in the rewards' units.
    """

    target_std: float
    alpha: float = 0.3
    is_searching: bool | None = None
    bonus: float = 0.0

    @property
    def correlation(self) -> float:
        """Of the noise from one step to the next. Independent draws cancel, and go nowhere."""
        return SEARCH_CORRELATION if self.is_searching else 0

    def watch(self, actions: Tensor, rewards: Tensor) -> None:
        """Search on while no reward is positive, and all are a constant less a cost of effort."""
        efforts, paid = actions.cpu().double().square().numpy(), rewards.cpu().double().numpy()
        features = np.column_stack([efforts, np.ones(len(paid))])
        residuals = paid - features @ np.linalg.lstsq(features, paid)[0]
        self.is_searching = bool(paid.max() <= 0 and abs(residuals).max() <= -1e-4 * paid.min())

    def adapt(self, loss: GaussianLoss | CategoricalLoss, rate: float, most: float) -> None:
        """Raise α while the entropy is under its target, and lower it while it is over.

        Q's slopes set the bonus, which in turn moves Q. So that the two cannot run away together,
        the bonus is `most` at most.
        """
        if isinstance(loss, CategoricalLoss):
            gap = math.log((ENTROPY_SHARE * loss.most_entropy + 1e-9) / (abs(loss.entropy) + 1e-9))
        else:
            std = max(self.target_std, SEARCH_STD) if self.is_searching else self.target_std
            gap = math.log(std) - loss.log_std
        alpha = self.alpha * math.exp(rate * ALPHA_RATE * np.clip(gap, -1, 1))
        self.alpha = float(np.clip(alpha, *ALPHA_RANGE))
        self.bonus = min(BONUS * self.alpha * loss.unit, most)
