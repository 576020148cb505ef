"""MLP policies for Box, Discrete, MultiDiscrete and MultiBinary actions."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from garage import EnvSpec
from torch import Tensor, nn
from torch.distributions import (
    Categorical,
    Distribution,
    Independent,
    Normal,
    TanhTransform,
    TransformedDistribution,
)

from shsodm_garage.checks import check_choice, check_positive
from shsodm_garage.hyperparameters import HIDDEN_GAIN
from shsodm_garage.policies.actions import actions_of
from shsodm_garage.policies.base import TorchPolicy, likeliest_action
from shsodm_garage.policies.normaliser import ObservationNormaliser

LAST_GAIN = 0.01
INITIALISATIONS = ("orthogonal", "garage")


class NormalisedSiLU(nn.Module):
    """LayerNorm, with no weights of its own, and then SiLU."""

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.silu(nn.functional.layer_norm(x, x.shape[-1:]))


def mlp(
    env_spec: EnvSpec,
    hidden_sizes: Sequence[int],
    outputs: int,
    normalise: bool,
    hidden_gain: float = HIDDEN_GAIN,
    initialisation: str = "orthogonal",
    last_gain: float = LAST_GAIN,
    activation: type[nn.Module] = nn.Tanh,
) -> nn.Sequential:
    """A network on flat observations.

    Its weights start as orthogonal matrices times a gain. With `initialisation="garage"` they
    are drawn as garage draws them, Xavier-uniform in every layer, and the gains are not used.
    """
    check_positive(hidden_gain=hidden_gain)
    check_choice("initialisation", initialisation, INITIALISATIONS)
    sizes = [int(env_spec.observation_space.flat_dim), *hidden_sizes, outputs]
    layers: list[nn.Module] = [ObservationNormaliser(sizes[0])] if normalise else []
    for depth, (fan_in, fan_out) in enumerate(pairwise(sizes)):
        is_last = depth == len(hidden_sizes)
        linear = _linear(fan_in, fan_out, last_gain if is_last else hidden_gain, initialisation)
        layers += [linear] if is_last else [linear, activation()]
    return nn.Sequential(*layers)


def _linear(fan_in: int, fan_out: int, gain: float, initialisation: str) -> nn.Linear:
    linear = nn.Linear(fan_in, fan_out)
    if initialisation == "garage":
        nn.init.xavier_uniform_(linear.weight)
    else:
        nn.init.orthogonal_(linear.weight, gain)
    nn.init.zeros_(linear.bias)
    return linear


def _gaussian(mean: Tensor, log_std: Tensor) -> tuple[Distribution, dict[str, Tensor]]:
    normal = Normal(mean, log_std.exp(), validate_args=False)
    infos = {"mean": mean, "log_std": log_std.expand_as(mean)}
    return Independent(normal, 1, validate_args=False), infos


class DiagonalGaussianMLPPolicy(TorchPolicy):
    """A Gaussian with one learnt σ for each action dimension. `network` gives the mean.

    The mean starts near 0, or with `initialisation="garage"` as `GaussianMLPPolicy`'s does.
    """

    def __init__(
        self,
        env_spec: EnvSpec,
        hidden_sizes: Sequence[int] = (64, 64),
        init_std: float = 1.0,
        normalise_observations: bool = False,
        name: str = "DiagonalGaussianMLPPolicy",
        hidden_gain: float = HIDDEN_GAIN,
        initialisation: str = "orthogonal",
    ) -> None:
        check_positive(init_std=init_std)
        super().__init__(env_spec, name)
        size = int(env_spec.action_space.flat_dim)
        self.network = mlp(
            env_spec, hidden_sizes, size, normalise_observations, hidden_gain, initialisation
        )
        self.log_std = nn.Parameter(torch.full((size,), math.log(init_std)))

    def forward(self, observations: Tensor) -> tuple[Distribution, dict[str, Tensor]]:
        """Observations (N, O) to a distribution over actions (N, A)."""
        return _gaussian(self.network(observations), self.log_std)


class TwoHeadedGaussianMLPPolicy(TorchPolicy):
    """The paper's policy: one MLP gives both the mean and the variance.

    `network` gives the mean, and `log_std_head` gives log σ from the same last hidden layer. The
    head's bias starts at log `init_std`, and its weights as those of the mean's last layer do.
    """

    _activation: type[nn.Module] = nn.Tanh

    def __init__(
        self,
        env_spec: EnvSpec,
        hidden_sizes: Sequence[int] = (64, 64),
        init_std: float = 1.0,
        normalise_observations: bool = False,
        name: str = "TwoHeadedGaussianMLPPolicy",
        hidden_gain: float = HIDDEN_GAIN,
        initialisation: str = "orthogonal",
    ) -> None:
        check_positive(init_std=init_std)
        super().__init__(env_spec, name)
        size = int(env_spec.action_space.flat_dim)
        self.network = mlp(
            env_spec,
            hidden_sizes,
            size,
            normalise_observations,
            hidden_gain,
            initialisation,
            activation=self._activation,
        )
        width = [int(env_spec.observation_space.flat_dim), *hidden_sizes][-1]
        self.log_std_head = _linear(width, size, LAST_GAIN, initialisation)
        nn.init.constant_(self.log_std_head.bias, math.log(init_std))

    def forward(self, observations: Tensor) -> tuple[Distribution, dict[str, Tensor]]:
        """Observations (N, O) to a distribution over actions (N, A)."""
        hidden = self.network[:-1](observations)
        return _gaussian(self.network[-1](hidden), self.log_std_head(hidden))


class Squashed(TransformedDistribution):
    """The tanh of a Gaussian. The tanh of its mean stands for its mode."""

    def __init__(self, gaussian: Distribution) -> None:
        super().__init__(gaussian, TanhTransform(), validate_args=False)

    @property
    def mode(self) -> Tensor:
        return self.base_dist.mean.tanh()

    def log_prob(self, value: Tensor) -> Tensor:
        return super().log_prob(value.clamp(-1 + 1e-6, 1 - 1e-6))  # A draw can round to ±1.


class SquashedGaussianMLPPolicy(TwoHeadedGaussianMLPPolicy):
    """The same with LayerNorm and SiLU, which thousands of long steps do not saturate.

    If every action lies in [−1, 1], a tanh brings it there. Noise then has little effect on an
    action at its bound, where clipping would undo half of it.
    """

    _activation = NormalisedSiLU

    @property
    def squashes(self) -> bool:
        space = self._env_spec.action_space
        return bool((space.low == -1).all() and (space.high == 1).all())

    def forward(self, observations: Tensor) -> tuple[Distribution, dict[str, Tensor]]:
        """Observations (N, O) to a distribution over actions (N, A)."""
        gaussian, infos = super().forward(observations)
        if not self.squashes:
            return gaussian, infos
        # garage's deterministic rollouts act with this "mean".
        return Squashed(gaussian), infos | {"mean": infos["mean"].tanh()}


class CategoricalMLPPolicy(TorchPolicy):
    """A softmax over Discrete actions that starts near uniform."""

    def __init__(
        self,
        env_spec: EnvSpec,
        hidden_sizes: Sequence[int] = (64, 64),
        normalise_observations: bool = False,
        name: str = "CategoricalMLPPolicy",
        hidden_gain: float = HIDDEN_GAIN,
    ) -> None:
        if actions_of(env_spec.action_space).kind != "discrete":
            raise ValueError(f"{name} needs Discrete actions, not {env_spec.action_space}")
        super().__init__(env_spec, name)
        size = int(env_spec.action_space.n)
        self.network = mlp(env_spec, hidden_sizes, size, normalise_observations, hidden_gain)

    def forward(self, observations: Tensor) -> tuple[Distribution, dict[str, Tensor]]:
        """Observations (N, O) to a distribution over actions (N,)."""
        return _with_likeliest(Categorical(logits=self.network(observations), validate_args=False))


class MultiCategoricalMLPPolicy(TorchPolicy):
    """An independent softmax for each of the K parts of a MultiDiscrete or MultiBinary action.

    `network` gives the parts' logits one after another.
    """

    places: Tensor
    is_choice: Tensor

    def __init__(
        self,
        env_spec: EnvSpec,
        hidden_sizes: Sequence[int] = (64, 64),
        normalise_observations: bool = False,
        name: str = "MultiCategoricalMLPPolicy",
        hidden_gain: float = HIDDEN_GAIN,
    ) -> None:
        space = env_spec.action_space
        if actions_of(space).kind != "multi":
            raise ValueError(f"{name} needs MultiDiscrete or MultiBinary actions, not {space}")
        super().__init__(env_spec, name)
        sizes = torch.tensor(space.nvec).reshape(-1, 1).long()
        outputs = int(sizes.sum())
        self.network = mlp(env_spec, hidden_sizes, outputs, normalise_observations, hidden_gain)
        # The parts are laid out as the rows of a table (K, the largest size), padded with −∞.
        choices = torch.arange(int(sizes.max()))
        places = sizes.cumsum(0) - sizes + choices.minimum(sizes - 1)
        self.register_buffer("places", places, persistent=False)
        self.register_buffer("is_choice", choices < sizes, persistent=False)

    def forward(self, observations: Tensor) -> tuple[Distribution, dict[str, Tensor]]:
        """Observations (N, O) to a distribution over actions (N, K)."""
        logits = self.network(observations)[..., self.places].where(self.is_choice, -math.inf)
        parts = Categorical(logits=logits, validate_args=False)
        return _with_likeliest(Independent(parts, 1, validate_args=False))


def _with_likeliest(distribution: Distribution) -> tuple[Distribution, dict[str, Tensor]]:
    # garage's deterministic rollout takes the info named "mean" as the action.
    return distribution, {"mean": likeliest_action(distribution)}
