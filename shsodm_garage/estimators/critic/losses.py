"""The derivatives of the loss L = −mean_s E_{a∼π(s)} Q(s, a), with the states and Q held fixed.

L depends on the parameters through the policy's outputs alone, so with their Jacobian J,

    g = Jᵀ ∇L,    H = Jᵀ ∇²L J  (Gauss-Newton),    F = Jᵀ M J,

where ∇L, ∇²L and the Fisher matrix M are small and belong to one state each. L is divided by
`unit`, the size of its slope, so that no setting depends on the scale of the rewards.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from shsodm_garage.estimators.critic.actions import Box, Choices
from shsodm_garage.estimators.critic.outputs import MASKED, linearise
from shsodm_garage.estimators.jacobians import Jacobian

PENALTY = 0.3  # The curvature that holds a Gaussian's mean within the bounds.


class CriticDerivatives:
    """g, H·v and F·v in `parameters`, which must not change while products are taken."""

    def __init__(
        self,
        policy: nn.Module,
        observations: Tensor,
        actions: Box | Choices,
        jacobian: Jacobian,
        loss: "GaussianLoss | CategoricalLoss",
        hessian: str = "critic",
    ) -> None:
        self._policy, self._actions = policy, actions
        self._jacobian, self._hessian = jacobian, hessian
        self.observations, self.loss = observations, loss
        self.parameters, self.entropy = jacobian.parameters, loss.entropy
        self.gradient = self._mean_pull(loss.slope)

    @torch.no_grad()
    def divergence(self) -> float:
        """The mean KL divergence to the policy as it is now."""
        try:
            jacobian, std = linearise(self._policy, self.observations, self._actions)
        except ValueError:  # torch refuses a distribution whose parameters are NaN.
            return math.nan
        return float(self.loss.divergence(jacobian.outputs, std).sum(1).mean())

    def hvp(self, vector: Tensor) -> Tensor:
        if self._hessian == "zero":
            return torch.zeros_like(vector)
        return self._mean_pull(self.loss.curvature(self._jacobian.push(vector)))

    def fisher(self, vector: Tensor) -> Tensor:
        return self._mean_pull(self.loss.metric(self._jacobian.push(vector)))

    def _mean_pull(self, errors: Tensor) -> Tensor:
        return self._jacobian.pull(errors / len(errors))


class GaussianLoss:
    """From Q's slopes at the two actions μ ± σz of each state, for standard normal z.

    Their mean estimates the slope of E Q in μ. Half their difference is about ∇²Q σz, so by Stein's
    lemma its outer product with z/σ estimates the curvature, and costs no further pass. Q is flat
    beyond the bounds, so a quadratic penalty brings back a mean that has strayed there.

    Attributes:
        noise_costs: What each dimension's noise takes from the mean value, −½ σ² ∂²Q/∂a², (A,).
        spread: Q's standard deviation over the policy's actions, to first order.
    """

    def __init__(
        self, mean: Tensor, std: Tensor, z: Tensor, up: Tensor, down: Tensor, box: Box
    ) -> None:
        slope, bend = -(up + down) / 2, -(up - down) / 2
        self.unit = _root_mean_square(slope * box.unit) or 1.0
        self.spread = _root_mean_square(slope * std) * box.size**0.5
        self.noise_costs = (bend * std * z).mean(0) / 2
        excess, stiffness = mean - box.clip(mean), PENALTY / box.unit**2
        self.slope = slope / self.unit + stiffness * excess
        self._mean, self.std = mean, std
        self.entropy = float((std.log() + math.log(2 * math.pi * math.e) / 2).sum(1).mean())
        self._bend, self._probe = bend / self.unit, z / std
        self._penalty, self._precision = stiffness * (excess != 0), std**-2

    def curvature(self, change: Tensor) -> Tensor:
        bend, probe = self._bend, self._probe
        outer = bend * _dot(probe, change) + probe * _dot(bend, change)
        return outer / 2 + self._penalty * change

    def metric(self, change: Tensor) -> Tensor:
        return self._precision * change

    def divergence(self, mean: Tensor, std: Any) -> Tensor:
        ratio = (self.std / std).square()
        return (((mean - self._mean) / std).square() + ratio - ratio.log() - 1) / 2


class CategoricalLoss:
    """The exact expectation over all actions, less `temperature` times the entropy."""

    def __init__(self, log_probs: Tensor, values: Tensor, temperature: float) -> None:
        self._log_probs, self._probs = log_probs, (probs := log_probs.exp())
        self.entropy = -float(_dot(probs, log_probs).mean())
        self.spread = _root_mean_square((values - _dot(probs, values)) * (log_probs > MASKED))
        self.unit = self.spread or 1.0
        costs = (temperature * log_probs - values) / self.unit
        self.slope = probs * (costs - _dot(probs, costs))
        self._temperature = temperature / self.unit

    def curvature(self, change: Tensor) -> Tensor:
        probs, slope = self._probs, self.slope
        values_part = slope * (change - _dot(probs, change)) - probs * _dot(slope, change)
        return values_part + self._temperature * self.metric(change)

    def metric(self, change: Tensor) -> Tensor:
        return self._probs * (change - _dot(self._probs, change))

    def divergence(self, log_probs: Tensor, std: Any) -> Tensor:
        return self._probs * (self._log_probs - log_probs)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)


def _root_mean_square(values: Tensor) -> float:
    return float(values.double().square().mean().sqrt())
