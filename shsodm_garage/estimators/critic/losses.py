"""Derivatives of L = −mean_s [E_{a∼π(s)} Q(s, a) + α entropy], with the states and Q held fixed.

L depends on the parameters through the policy's outputs alone, so with their Jacobian J,

    g = Jᵀ ∇L,    H = Jᵀ ∇²L J  (Gauss-Newton),    F = Jᵀ M J,

where ∇L, ∇²L and the Fisher matrix M are small and belong to one state each. Q is divided by
`unit`, the size of its slope, so that neither α nor any setting depends on the rewards' scale.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from shsodm_garage.estimators.critic.actions import Box
from shsodm_garage.estimators.critic.factors import Call
from shsodm_garage.estimators.critic.outputs import MASKED
from shsodm_garage.estimators.jacobians import AutogradJacobian

PENALTY = 3.0  # The curvature that holds a Gaussian's actions within the bounds.
NORMAL_ENTROPY = math.log(2 * math.pi * math.e) / 2


class GaussianLoss:
    """From Q's slopes at the two actions μ ± σz of each state, for standard normal z.

    Their mean estimates the slope of E Q in μ. Half their difference is about ∇²Q σz, so by Stein's
    lemma its outer product with z/σ estimates the curvature, and costs no further pass. Q is flat
    beyond the bounds, so a quadratic penalty brings back an action that has strayed there, unless
    the policy squashes it.

    Attributes:
        spread: Q's standard deviation over the policy's actions, to first order.
        log_std: The mean log σ of a Gaussian with this entropy, in halves of the action's interval.
    """

    def __init__(
        self, outputs: Tensor, z: Tensor, slopes: Callable[[Tensor], Tensor], box: Box, alpha: float
    ) -> None:
        self._mean, log_std = outputs.chunk(2, 1)
        self._std = std = log_std.exp()
        actions, log_slopes = box.squash(torch.stack([self._mean + std * z, self._mean - std * z]))
        rises = torch.stack([slopes(each) for each in actions]).to(std.dtype) * log_slopes.exp()
        self.unit = _root_mean_square(rises * box.unit)
        self.spread = _root_mean_square(rises * std) * box.size**0.5
        self.log_std = float((log_std + log_slopes - box.unit.log()).mean())
        self.entropy = float((log_std + log_slopes).mean() + NORMAL_ENTROPY) * box.size
        if box.is_squashed:  # The entropy that the tanh takes away.
            pulls = 2 * alpha * actions
        else:
            pulls = PENALTY * (actions - box.clip(actions)) / box.unit**2
        up, down = pulls - rises / (self.unit or 1)
        self._bend, self._probe = (up - down) / 2, z / std
        self._cost = self._bend * std * z  # Twice what each dimension's noise adds to L.
        self.slope = torch.cat([(up + down) / 2, self._cost - alpha], 1)
        self._root = torch.cat([1 / std, torch.full_like(std, math.sqrt(2))], 1)  # Of M.

    def curvature(self, change: Tensor) -> Tensor:
        bend, probe, (mean, log_std) = self._bend, self._probe, change.chunk(2, 1)
        outer = bend * _dot(probe, mean) + probe * _dot(bend, mean)
        return torch.cat([outer / 2, 2 * self._cost * log_std], 1)

    def metric(self, change: Tensor) -> Tensor:
        return self._root.square() * change

    def colour(self, noise: Tensor) -> Tensor:
        """Standard normal noise, given the covariance M."""
        return self._root * noise

    def divergence(self, outputs: Tensor) -> Tensor:
        mean, log_std = outputs.chunk(2, 1)
        ratio = (self._std / log_std.exp()).square()
        return (((mean - self._mean) / log_std.exp()).square() + ratio - ratio.log() - 1) / 2


class CategoricalLoss:
    """The exact expectation over all actions.

    Attributes:
        spread: The root mean square of the allowed actions' advantages.
        most_entropy: That of a uniform choice among them.
    """

    def __init__(self, log_probs: Tensor, values: Tensor, alpha: float) -> None:
        self._log_probs, self._probs, self._alpha = log_probs, (probs := log_probs.exp()), alpha
        allowed = log_probs > MASKED
        self.entropy = -float(_dot(probs, log_probs).mean())
        self.most_entropy = float(allowed.sum(1).log().mean())
        self.spread = _root_mean_square((values - _dot(probs, values)) * allowed)
        self.unit = self.spread
        costs = alpha * log_probs - values / (self.unit or 1)
        self.slope = probs * (costs - _dot(probs, costs))

    def curvature(self, change: Tensor) -> Tensor:
        probs, slope = self._probs, self.slope
        values_part = slope * (change - _dot(probs, change)) - probs * _dot(slope, change)
        return values_part + self._alpha * self.metric(change)

    def metric(self, change: Tensor) -> Tensor:
        return self._probs * (change - _dot(self._probs, change))

    def colour(self, noise: Tensor) -> Tensor:
        """Standard normal noise, given the covariance M."""
        scaled = self._probs.sqrt() * noise
        return scaled - self._probs * scaled.sum(1, keepdim=True)

    def divergence(self, log_probs: Tensor) -> Tensor:
        return self._probs * (self._log_probs - log_probs)


@dataclass
class CriticDerivatives:
    """g, H·v and F·v in the Jacobian's parameters, which must not change while they are taken.

    Attributes:
        outputs: Gives the policy's outputs on the same states, as it is when called.
        calls: What entered and left each linear layer, on the way to the Jacobian's outputs.
    """

    outputs: Callable[[], Tensor]
    jacobian: AutogradJacobian
    loss: GaussianLoss | CategoricalLoss
    calls: list[Call] = field(default_factory=list)

    @cached_property
    def gradient(self) -> Tensor:
        return self._mean_pull(self.loss.slope)

    def hvp(self, vector: Tensor) -> Tensor:
        return self._mean_pull(self.loss.curvature(self.jacobian.push(vector)))

    def fisher_norm(self, vector: Tensor) -> float:
        """√(vᵀFv)."""
        change = self.jacobian.push(vector)
        return float(_dot(change, self.loss.metric(change)).mean().abs().sqrt())

    def draw_scores(self, tensors: list[Tensor]) -> Sequence[Tensor]:
        """The derivatives in `tensors` of Σ log π over the states, at actions that π might draw."""
        return self.jacobian.pull_to(tensors, self.loss.colour(normal_like(self.loss.slope)))

    @torch.no_grad()
    def divergence(self) -> float:
        """The mean KL divergence to the policy as it is now."""
        try:
            return float(self.loss.divergence(self.outputs()).sum(1).mean())
        except ValueError:  # torch refuses a distribution whose parameters are NaN.
            return math.nan

    def _mean_pull(self, errors: Tensor) -> Tensor:
        return self.jacobian.pull(errors / len(errors))


def normal_like(like: Tensor) -> Tensor:
    """Drawn on the CPU, so that every device meets the same noise."""
    return torch.randn(like.shape, dtype=like.dtype).to(like.device)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)


def _root_mean_square(values: Tensor) -> float:
    return float(values.double().square().mean().sqrt())
