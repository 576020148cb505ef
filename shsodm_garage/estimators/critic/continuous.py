"""A Gaussian policy's soft loss L = E[α log π − Q], and its derivatives in μ and log σ."""

import math
from collections.abc import Callable
from functools import cached_property

import akro
import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal
from torch.nn.functional import softplus

from shsodm_garage.envs.spaces import UNBOUNDED
from shsodm_garage.estimators.critic.constants import BOUND_PENALTY
from shsodm_garage.estimators.critic.critics import TwinCritics
from shsodm_garage.policies.mlp import Squashed

NORMAL_ENTROPY = math.log(2 * math.pi * math.e) / 2


class ContinuousActions:
    """Actions (N, A), which the critic reads clipped, and in halves of each finite interval.

    Attributes:
        size: Of the critic's features.
        dimensions: What the trust region and the entropy are counted by.
        evaluations: Of Q, for each state of a loss.
    """

    evaluations = 2

    def __init__(self, space: akro.Box, target_std: float, device: torch.device) -> None:
        low, high = torch.tensor(np.array([space.low.ravel(), space.high.ravel()])).float()
        is_finite = (torch.maximum(low.abs(), high.abs()) < float(UNBOUNDED)) & (low < high)
        self.size = self.dimensions = len(low)
        self.target_entropy = NORMAL_ENTROPY + math.log(target_std)
        self.low = low.to(device)
        self.high = high.to(device)
        self.centre = torch.where(is_finite, (low + high) / 2, 0).to(device)
        self.unit = torch.where(is_finite, (high - low) / 2, 1).to(device)

    def clip(self, actions: Tensor) -> Tensor:
        return actions.clamp(self.low.to(actions), self.high.to(actions))

    def features(self, actions: Tensor) -> Tensor:
        return ((self.clip(actions) - self.centre) / self.unit).float()

    def draw(self, distribution: Distribution) -> tuple[Tensor, Tensor]:
        """An action for each state, and its log-density in the critic's units."""
        mean, log_std = gaussian_outputs(distribution).chunk(2, 1)
        z = torch.randn_like(mean)
        actions, log_slopes = _squash(mean + log_std.exp() * z, distribution)
        log_probs = (1 - z.square()) / 2 - NORMAL_ENTROPY - log_std - log_slopes + self.unit.log()
        return actions, log_probs.sum(1)

    def loss(
        self, distribution: Distribution, critics: TwinCritics, states: Tensor, alpha: float
    ) -> "GaussianLoss":
        return GaussianLoss(self, distribution, critics, states, alpha)


def gaussian_outputs(distribution: Distribution) -> Tensor:
    """The means and then the log σs, (N, 2A)."""
    normal = distribution.base_dist if isinstance(distribution, Squashed) else distribution
    normal = normal.base_dist if isinstance(normal, Independent) else normal
    if type(normal) is not Normal:
        raise TypeError(
            "the step through a critic needs a Normal distribution over continuous actions, "
            f"not {type(normal).__name__}"
        )
    return torch.cat([x.reshape(len(x), -1) for x in (normal.loc, normal.scale.log())], 1)


def _squash(draws: Tensor, distribution: Distribution) -> tuple[Tensor, Tensor]:
    """The actions that a Gaussian's draws become, and the logarithms of their slopes."""
    if not isinstance(distribution, Squashed):
        return draws, torch.zeros_like(draws)
    return draws.tanh(), 2 * (math.log(2) - draws - softplus(-2 * draws))


class GaussianLoss:
    """A `Loss`, from Q's slopes at the antithetic draws μ ± σz, for standard normal z.

    Their mean is the reparameterised gradient in μ. Half their difference is about ∇²Q σz, so by
    Stein's lemma its outer product with z/σ estimates the curvature, and costs no further pass. Q
    is flat beyond the bounds, so a quadratic penalty brings back an action that has strayed there.
    """

    outputs_of = staticmethod(gaussian_outputs)

    def __init__(
        self,
        box: ContinuousActions,
        distribution: Distribution,
        critics: TwinCritics,
        states: Tensor,
        alpha: float,
    ) -> None:
        self._box = box
        self._distribution = distribution
        self._critics = critics
        self._states = states
        self._alpha = alpha
        self._outputs = gaussian_outputs(distribution).detach()
        self._mean, log_std = self._outputs.chunk(2, 1)
        self._std = log_std.exp()
        self._z = torch.randn_like(self._mean)
        actions, log_slopes = self._actions(self._outputs)
        entropy = NORMAL_ENTROPY + float((log_std + log_slopes - box.unit.log()).mean())
        self.entropy = entropy * box.size
        self.entropy_gap = box.target_entropy - entropy

        excess = (actions - box.clip(actions)) / box.unit
        rises = self._at_both(lambda x: critics.slopes(x, box.size), actions) * (excess == 0)
        slopes = (alpha * BOUND_PENALTY * excess - rises) / box.unit * log_slopes.exp()
        if isinstance(distribution, Squashed):  # The entropy that the tanh takes away.
            slopes += 2 * alpha * actions
        self._bend = (slopes[0] - slopes[1]) / 2
        self._noise_cost = self._bend * self._std * self._z  # Twice what the noise adds to L.
        self.slope = torch.cat([slopes.mean(0), self._noise_cost - alpha], 1)

    def curvature(self, change: Tensor) -> Tensor:
        mean, log_std = change.chunk(2, 1)
        probe = self._z / self._std
        outer = self._bend * _dot(probe, mean) + probe * _dot(self._bend, mean)
        return torch.cat([outer / 2, 2 * self._noise_cost * log_std], 1)

    def fisher(self, change: Tensor) -> Tensor:
        mean, log_std = change.chunk(2, 1)
        return torch.cat([mean / self._std.square(), 2 * log_std], 1)

    def divergence(self, outputs: Tensor) -> Tensor:
        mean, log_std = outputs.chunk(2, 1)
        ratio = (self._std / log_std.exp()).square()
        shift = ((mean - self._mean) / log_std.exp()).square()
        return (shift + ratio - ratio.log() - 1).sum(1) / 2

    def gain(self, outputs: Tensor) -> Tensor:
        return self._here - self._value(outputs)

    @cached_property
    def _here(self) -> Tensor:
        return self._value(self._outputs)

    def _value(self, outputs: Tensor) -> Tensor:
        """L at each state, up to a constant."""
        actions, log_slopes = self._actions(outputs)
        excess = (actions - self._box.clip(actions)) / self._box.unit
        costs = BOUND_PENALTY * excess.square() / 2 - outputs.chunk(2, 1)[1] - log_slopes
        return (self._alpha * costs.sum(2) - self._at_both(self._critics.values, actions)).mean(0)

    def _actions(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_std = outputs.chunk(2, 1)
        noise = log_std.exp() * self._z
        return _squash(torch.stack([mean + noise, mean - noise]), self._distribution)

    def _at_both(self, function: Callable[[Tensor], Tensor], actions: Tensor) -> Tensor:
        inputs = [torch.cat([self._states, self._box.features(each)], 1) for each in actions]
        return torch.stack(list(map(function, inputs))).to(actions)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)
