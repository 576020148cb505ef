"""From a loss on the policy's outputs to a model in its parameters, with the states and Q fixed.

With the Jacobian J of the outputs,

    g = Jᵀ ∇L,    H = Jᵀ ∇²L J  (Gauss-Newton),    F = Jᵀ M J,

where ∇L, ∇²L and the Fisher matrix M are small and belong to one state each.
"""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from shsodm_garage.estimators.jacobians import AutogradJacobian, trainable
from shsodm_garage.estimators.model import Outcome, Trials
from shsodm_garage.optim.kernels import twice_differentiable


class Loss(Protocol):
    """L on N states, as a function of the policy's outputs there.

    Attributes:
        slope: ∇L.
        entropy: The policy's mean entropy.
        entropy_gap: How far that is below its target, in each dimension.
    """

    slope: Tensor
    entropy: float
    entropy_gap: float

    def outputs_of(self, distribution: Distribution, /) -> Tensor:
        """The outputs of a policy that gives this distribution on those states."""

    def curvature(self, change: Tensor) -> Tensor:
        """∇²L times a change in the outputs."""

    def fisher(self, change: Tensor) -> Tensor:
        """M times a change in the outputs."""

    def divergence(self, outputs: Tensor) -> Tensor:
        """The KL divergence (N,) to a policy with these outputs."""

    def gain(self, outputs: Tensor) -> Tensor:
        """How much lower (N,) L is with them."""


class CriticDerivatives:
    """g, H·v and F·v on one set of states. The policy must not change while they are taken."""

    def __init__(
        self, policy: nn.Module, observations: Tensor, loss_of: Callable[[Distribution], Loss]
    ) -> None:
        self.observations = observations
        with twice_differentiable():
            distribution = policy(observations)[0]
        with torch.no_grad():
            self.loss = loss_of(distribution)
        self._jacobian = AutogradJacobian(self.loss.outputs_of(distribution), trainable(policy))
        self._trials = Trials(policy)

    @property
    def gradient(self) -> Tensor:
        return self._mean_pull(self.loss.slope)

    def hvp(self, vector: Tensor) -> Tensor:
        return self._mean_pull(self.loss.curvature(self._jacobian.push(vector)))

    def fvp(self, vector: Tensor) -> Tensor:
        return self._mean_pull(self.loss.fisher(self._jacobian.push(vector)))

    @torch.no_grad()
    def measure(self, step: Tensor) -> Outcome:
        try:
            outputs = self.loss.outputs_of(self._trials.after(step)(self.observations)[0])
        except ValueError:  # torch refuses a distribution whose parameters are NaN.
            return Outcome(math.nan, math.nan)
        both = torch.stack([self.loss.divergence(outputs), self.loss.gain(outputs)])
        return Outcome(*both.mean(1).tolist())

    def _mean_pull(self, errors: Tensor) -> Tensor:
        return self._jacobian.pull(errors / len(errors))
