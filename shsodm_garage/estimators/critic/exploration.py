"""How much noise the policy keeps. The critic's values alone would always ask for none."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from shsodm_garage.estimators.critic.losses import CategoricalLoss, GaussianLoss

ALPHA_RATE, ALPHA_RANGE = 0.03, (1e-3, 3.0)  # A round moves log α by this much at most.
ENTROPY_SHARE = 0.25  # Of a uniform choice's, for discrete actions.
SEARCH_STD, SEARCH_CORRELATION = 0.45, 0.9  # A uniform action has the entropy of σ = 0.48.


@dataclass
class Exploration:
    """An entropy target, and a wider search for as long as the task pays next to nothing.

    Attributes:
        target_std: The geometric mean of σ, in halves of the action's interval.
        alpha: The entropy's weight in the loss.
        is_searching: Whether the latest round's rewards fail to tell one state from another.
    """

    target_std: float
    alpha: float = 0.3
    is_searching: bool = False

    @property
    def correlation(self) -> float:
        """Of the noise from one step to the next. Independent draws cancel, and go nowhere."""
        return SEARCH_CORRELATION if self.is_searching else 0

    def watch(self, actions: Tensor, rewards: Tensor) -> None:
        """Search while no reward is positive, and all are a constant less a cost of effort."""
        paid = rewards.cpu().double().numpy()
        self.is_searching = bool(paid.max() <= 0)
        if self.is_searching:
            features = np.column_stack([actions.cpu().double().square(), np.ones(len(paid))])
            residuals = paid - features @ np.linalg.lstsq(features, paid)[0]
            self.is_searching = bool(abs(residuals).max() <= -1e-4 * paid.min())

    def wants_more_noise(self, loss: GaussianLoss | CategoricalLoss) -> bool:
        """Whether a search is too narrow. It has found nothing yet that a step could spoil."""
        is_narrow = isinstance(loss, GaussianLoss) and loss.log_std < math.log(SEARCH_STD)
        return self.is_searching and is_narrow

    def adapt(self, loss: GaussianLoss | CategoricalLoss, rate: float) -> None:
        """Raise α while the entropy is under its target, and lower it while it is over."""
        if isinstance(loss, CategoricalLoss):
            gap = math.log((ENTROPY_SHARE * loss.most_entropy + 1e-9) / (abs(loss.entropy) + 1e-9))
        else:
            std = max(self.target_std, SEARCH_STD) if self.is_searching else self.target_std
            gap = math.log(std) - loss.log_std
        alpha = self.alpha * math.exp(rate * ALPHA_RATE * np.clip(gap, -1, 1))
        self.alpha = float(np.clip(alpha, *ALPHA_RANGE))
