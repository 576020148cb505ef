"""What the estimators need from a policy, and how autograd supplies it for any policy."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent, Normal, kl_divergence

from shsodm_garage.estimators.jacobians import AutogradJacobian, trainable
from shsodm_garage.optim import Operator, pull_back
from shsodm_garage.optim.kernels import twice_differentiable


class Likelihood(Protocol):
    """log π(a_t|x_t) on N steps, and its derivatives in the n parameters. s_t = ∇log π(a_t|x_t)."""

    distribution: Distribution
    log_probs: Tensor  # (N,)

    def weigh(self, weights: Tensor) -> Tensor:
        """Fix the weights w (N,), and return Σ w_t s_t."""

    def hvp(self, vector: Tensor, coefficients: Callable[[Tensor], Tensor]) -> Tensor:
        """Σ w_t ∇²log π_t v + Σ c_t s_t, where c = coefficients(s·v)."""

    def fisher(self, stride: int = 1) -> Operator:
        """v ↦ F v, with F the Hessian of the mean KL divergence over one step in `stride`."""


def mean_entropy(distribution: Distribution, actions: Tensor) -> float:
    """Exactly if torch has a formula, and otherwise from these actions, which it sampled."""
    with torch.no_grad():
        try:
            return float(distribution.entropy().mean())
        except NotImplementedError:
            return -float(distribution.log_prob(actions).mean())


def _distribution(policy: nn.Module, observations: Tensor) -> Distribution:
    with twice_differentiable():
        return policy(observations)[0]


class AutogradLikelihood:
    """One graph, kept for all products."""

    def __init__(self, policy: nn.Module, observations: Tensor, actions: Tensor) -> None:
        self._policy = policy
        self._observations = observations
        self._parameters = trainable(policy)
        self.distribution = _distribution(policy, observations)
        shape = self.distribution.batch_shape + self.distribution.event_shape
        self.log_probs = self.distribution.log_prob(actions.reshape(shape))

    def weigh(self, weights: Tensor) -> Tensor:
        self._weights = weights.clone().requires_grad_()
        self._gradient = pull_back(
            self.log_probs, self._parameters, self._weights, create_graph=True
        )
        return self._gradient.detach()

    def hvp(self, vector: Tensor, coefficients: Callable[[Tensor], Tensor]) -> Tensor:
        # Σ w_t s_t·v is linear in w, so its derivative in w_t is s_t·v: one pass gives both.
        both = pull_back(self._gradient, [*self._parameters, self._weights], vector)
        curvature, scores = both.tensor_split([len(vector)])
        return curvature + pull_back(self.log_probs, self._parameters, coefficients(scores))

    def fisher(self, stride: int = 1) -> Operator:
        parameters = self._parameters
        observations = self._observations[::stride].contiguous()
        here = self.distribution if stride == 1 else _distribution(self._policy, observations)
        if (diagonal_form := _diagonal_form(here)) is None:
            with torch.no_grad():
                fixed = self._policy(observations)[0]
            divergence = kl_divergence(fixed, here).mean()
            gradient = pull_back(divergence, parameters, None, create_graph=True)
            return lambda vector: pull_back(gradient, parameters, vector)
        # Gauss-Newton form, JᵀDJ.
        jacobian = AutogradJacobian(diagonal_form[0], parameters)
        diagonal = diagonal_form[1].detach() / len(observations)
        return lambda vector: jacobian.pull(diagonal * jacobian.push(vector))


def _diagonal_form(distribution: Distribution) -> tuple[Tensor, Tensor] | None:
    """Outputs of the network in which the Fisher matrix is diagonal, and that diagonal."""
    if isinstance(distribution, Independent):
        distribution = distribution.base_dist
    if type(distribution) is Normal:
        precision = distribution.scale.detach() ** -2
        outputs = torch.stack([distribution.loc, distribution.scale])
        return outputs, torch.stack([precision, 2 * precision])
    if type(distribution) is Categorical:
        return distribution.logits, distribution.probs
    return None
