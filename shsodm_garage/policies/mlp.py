"""Tanh MLP policies for Box and Discrete actions."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from garage import EnvSpec
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent, Normal

from shsodm_garage.optim.checks import check_positive
from shsodm_garage.policies.normaliser import ObservationNormaliser

HIDDEN_GAIN = math.sqrt(2)


def mlp(
    env_spec: EnvSpec,
    hidden_sizes: Sequence[int],
    outputs: int,
    normalise: bool,
    hidden_gain: float = HIDDEN_GAIN,
    last_gain: float = 0.01,
    activation: type[nn.Module] = nn.Tanh,
) -> nn.Sequential:
    """A network on flat observations, whose weights start as orthogonal matrices times a gain."""
    check_positive(hidden_gain=hidden_gain)
    sizes = [int(env_spec.observation_space.flat_dim), *hidden_sizes, outputs]
    layers: list[nn.Module] = [ObservationNormaliser(sizes[0])] if normalise else []
    for depth, (fan_in, fan_out) in enumerate(pairwise(sizes)):
        linear, is_last = nn.Linear(fan_in, fan_out), depth == len(hidden_sizes)
        nn.init.orthogonal_(linear.weight, last_gain if is_last else hidden_gain)
        nn.init.zeros_(linear.bias)
        layers += [linear] if is_last else [linear, activation()]
    return nn.Sequential(*layers)


class DiagonalGaussianMLPPolicy(StochasticPolicy):
    """A Gaussian with one learnt σ for each action dimension, and a mean that starts near 0."""

    def __init__(
        self,
        env_spec: EnvSpec,
        hidden_sizes: Sequence[int] = (64, 64),
        init_std: float = 1.0,
        normalise_observations: bool = False,
        name: str = "DiagonalGaussianMLPPolicy",
        hidden_gain: float = HIDDEN_GAIN,
    ) -> None:
        check_positive(init_std=init_std)
        super().__init__(env_spec, name)
        size = int(env_spec.action_space.flat_dim)
        self.network = mlp(env_spec, hidden_sizes, size, normalise_observations, hidden_gain)
        self.log_std = nn.Parameter(torch.full((size,), math.log(init_std)))

    def forward(self, observations: Tensor) -> tuple[Distribution, dict[str, Tensor]]:
        """Observations (N, O) to a distribution over actions (N, A)."""
        mean = self.network(observations)
        normal = Normal(mean, self.log_std.exp(), validate_args=False)
        infos = {"mean": mean, "log_std": self.log_std.expand_as(mean)}
        return Independent(normal, 1, validate_args=False), infos


class CategoricalMLPPolicy(StochasticPolicy):
    """A softmax over Discrete actions that starts near uniform."""

    def __init__(
        self,
        env_spec: EnvSpec,
        hidden_sizes: Sequence[int] = (64, 64),
        normalise_observations: bool = False,
        name: str = "CategoricalMLPPolicy",
        hidden_gain: float = HIDDEN_GAIN,
    ) -> None:
        if not hasattr(env_spec.action_space, "n"):
            raise ValueError(f"{name} needs Discrete actions, not {env_spec.action_space}")
        super().__init__(env_spec, name)
        size = int(env_spec.action_space.n)
        self.network = mlp(env_spec, hidden_sizes, size, normalise_observations, hidden_gain)

    def forward(self, observations: Tensor) -> tuple[Distribution, dict[str, Tensor]]:
        """Observations (N, O) to a distribution over actions (N,)."""
        return Categorical(logits=self.network(observations), validate_args=False), {}
