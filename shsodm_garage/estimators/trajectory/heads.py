"""log π and its derivatives in a network's outputs, for each kind of distribution.

Outputs are (D, N), with a column for each step, since torch is slow along rows as short as D.
"""

import math
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, Normal

from shsodm_garage.optim import Operator


class GaussianHead:
    """The outputs are the means and then the log σs. With z = (a − μ)/σ, each dimension has

    log π = −z²/2 − log σ + constant,    ∂/∂μ = z/σ,    ∂/∂log σ = z² − 1.
    """

    def __init__(self, outputs: Tensor, actions: Tensor) -> None:
        mean, log_std = outputs.chunk(2)
        self._std = log_std.exp()
        self._z = (actions.reshape(len(actions), -1).T.contiguous() - mean) / self._std
        self.log_probs = -(self._z.square() / 2 + log_std + math.log(2 * math.pi) / 2).sum(0)
        normal = Normal(mean.T, self._std.T, validate_args=False)
        self.distribution: Distribution = Independent(normal, 1, validate_args=False)

    def scores(self) -> Tensor:
        """∇log π."""
        return torch.cat([self._z / self._std, self._z.square() - 1])

    def curvature(self, change: Tensor) -> Tensor:
        """∇²log π times a change in the outputs."""
        mean, log_std = change.chunk(2)
        z_change = -mean / self._std - self._z * log_std
        return torch.cat([(z_change - self._z * log_std) / self._std, 2 * self._z * z_change])

    def fisher(self, steps: slice) -> Operator:
        """The Fisher matrix at each of these steps, which is diagonal: 1/σ² and 2."""
        precision = self._std[:, steps] ** -2
        return torch.cat([precision, torch.full_like(precision, 2)]).mul


class CategoricalHead:
    """The outputs are logits. For probabilities p, ∇log π = one-hot(a) − p.

    The Fisher matrix is diag(p) − p pᵀ, and ∇²log π is minus that, whatever the action.
    """

    def __init__(self, outputs: Tensor, actions: Tensor) -> None:
        logits = outputs.log_softmax(0)
        self._probs = logits.exp()
        self._actions = actions.reshape(1, -1).long()
        self.log_probs = logits.gather(0, self._actions)[0]
        self.distribution: Distribution = Categorical(logits=logits.T, validate_args=False)

    def scores(self) -> Tensor:
        return torch.zeros_like(self._probs).scatter_(0, self._actions, 1).sub_(self._probs)

    def curvature(self, change: Tensor) -> Tensor:
        return -_covariance_product(self._probs, change)

    def fisher(self, steps: slice) -> Operator:
        return partial(_covariance_product, self._probs[:, steps].contiguous())


def _covariance_product(probs: Tensor, change: Tensor) -> Tensor:
    return probs * (change - (probs * change).sum(0))
