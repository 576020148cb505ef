"""A policy's outputs on N states, and products with their Jacobian J in its parameters.

The outputs (N, D) are a Gaussian's means, or the log-probabilities of every discrete action.
"""

from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, Normal

from shsodm_garage.estimators import tanh_mlp
from shsodm_garage.estimators.likelihoods import trainable
from shsodm_garage.estimators.replayed.actions import Box, Choices
from shsodm_garage.optim import flatten, pull_back
from shsodm_garage.policies.anatomy import dissect

MASKED = -80.0  # Stands in for log 0, which would turn sums into NaN.


class Jacobian(Protocol):
    parameters: list[Tensor]
    outputs: Tensor

    def push(self, vector: Tensor) -> Tensor:
        """J v, of shape (N, D)."""

    def pull(self, errors: Tensor) -> Tensor:
        """Jᵀ e, for e of shape (N, D)."""


class AutogradJacobian:
    def __init__(self, outputs: Tensor, parameters: list[Tensor]) -> None:
        self.parameters, self.outputs, self._graph = parameters, outputs.detach(), outputs

    def push(self, vector: Tensor) -> Tensor:
        probe, pulled = self._pulled_probe  # Jᵀu is linear in u, so its derivative in u applies J.
        return pull_back(pulled, [probe], vector).view_as(probe)

    def pull(self, errors: Tensor) -> Tensor:
        return pull_back(self._graph, self.parameters, errors)

    @cached_property
    def _pulled_probe(self) -> tuple[Tensor, Tensor]:
        probe = torch.zeros_like(self.outputs, requires_grad=True)
        return probe, pull_back(self._graph, self.parameters, probe, create_graph=True)


class TanhMLPJacobian:
    """In closed form. `_inputs[i]` (N, width) enters layer i."""

    def __init__(self, layers: list[nn.Linear], inputs: Tensor) -> None:
        self.parameters: list[Tensor] = [p for layer in layers for p in (layer.weight, layer.bias)]
        self._matrices = [layer.weight.detach() for layer in layers]
        self._inputs, self.outputs = tanh_mlp.forward(layers, inputs)

    def push(self, vector: Tensor) -> Tensor:
        parts, change = vector.split([p.numel() for p in self.parameters]), None
        for i, (matrix, inputs) in enumerate(zip(self._matrices, self._inputs, strict=True)):
            own = torch.addmm(parts[2 * i + 1], inputs, parts[2 * i].view_as(matrix).T)
            change = (
                own if change is None else own.addmm_(change.mul_(self._slopes[i - 1]), matrix.T)
            )
        assert change is not None
        return change

    def pull(self, errors: Tensor) -> Tensor:
        parts: list[Tensor] = []
        for i in reversed(range(len(self._matrices))):
            parts[:0] = errors.T @ self._inputs[i], errors.sum(0)
            if i > 0:
                errors = (errors @ self._matrices[i]).mul_(self._slopes[i - 1])
        return flatten(parts)

    @cached_property
    def _slopes(self) -> list[Tensor]:
        return tanh_mlp.slopes(self._inputs)


def linearise(
    policy: Any, states: Tensor, actions: Box | Choices
) -> tuple[Jacobian, Tensor | None]:
    """The Jacobian of the policy's outputs, and its σ if it is a Gaussian."""
    anatomy = dissect(policy)
    if anatomy and isinstance(anatomy.log_std, Tensor) and _all_learn(anatomy.layers):
        inputs = anatomy.normaliser(states) if anatomy.normaliser else states
        jacobian = TanhMLPJacobian(anatomy.layers, inputs)
        return jacobian, anatomy.log_std.detach().exp().expand_as(jacobian.outputs)
    distribution = policy(states)[0]
    if isinstance(actions, Choices):
        log_probs = _log_probs(distribution, actions).clamp(min=MASKED)
        return AutogradJacobian(log_probs, trainable(policy)), None
    mean, std = mean_and_std(distribution)
    return AutogradJacobian(mean, trainable(policy)), std.detach()


def _log_probs(distribution: Distribution, actions: Choices) -> Tensor:
    if type(distribution) is Categorical and distribution.param_shape[-1] == actions.size:
        return distribution.logits
    is_binary = isinstance(getattr(distribution, "base_dist", None), Bernoulli)
    every = actions.all[:, None]
    return distribution.log_prob(every.to(distribution.mean) if is_binary else every).T


def _all_learn(layers: list[nn.Linear]) -> bool:
    return all(p.requires_grad for layer in layers for p in layer.parameters())


def mean_and_std(distribution: Distribution) -> tuple[Tensor, Tensor]:
    """Each of shape (N, A)."""
    normal = distribution.base_dist if isinstance(distribution, Independent) else distribution
    if type(normal) is not Normal:
        raise TypeError(
            "the step through a critic needs a Normal distribution over continuous actions, "
            f"not {type(normal).__name__}"
        )
    return normal.loc.reshape(len(normal.loc), -1), normal.scale.reshape(len(normal.loc), -1)
