"""Recognise the plain MLP policies, which have fast paths for sampling and derivatives."""

from typing import Any, NamedTuple

import torch
from garage.torch import NonLinearity
from garage.torch.modules import GaussianMLPModule, MLPModule
from garage.torch.policies import GaussianMLPPolicy
from torch import Tensor, nn
from torch.distributions import Normal

from shsodm_garage.policies.mlp import (
    CategoricalMLPPolicy,
    DiagonalGaussianMLPPolicy,
    MultiCategoricalMLPPolicy,
    NormalisedSiLU,
    SquashedGaussianMLPPolicy,
    TwoHeadedGaussianMLPPolicy,
)
from shsodm_garage.policies.normaliser import ObservationNormaliser

TWO_HEADED = (TwoHeadedGaussianMLPPolicy, SquashedGaussianMLPPolicy)


class Anatomy(NamedTuple):
    """A policy's parts.

    Attributes:
        normaliser: What the observations pass through first, if anything.
        layers: From there to the mean or the logits, with an activation between each and the next.
        log_std: A tensor (A,), or (1,) if shared; or the layer that gives log σ from the input of
            `layers[-1]`; or None if the actions are discrete.
        has_layer_norm: Whether the activation is `NormalisedSiLU`, and not tanh.
        squashes: Whether a draw passes through a tanh.
    """

    normaliser: ObservationNormaliser | None
    layers: list[nn.Linear]
    log_std: Tensor | nn.Linear | None
    has_layer_norm: bool = False
    squashes: bool = False

    @property
    def std_from_network(self) -> bool:
        """Whether σ depends on the observation, and so `log_std` is a layer."""
        return isinstance(self.log_std, nn.Linear)

    def tensors(self) -> list[Tensor]:
        """Weight, bias, weight, bias, ..., and then those of log σ."""
        parts = [part for layer in self.layers for part in (layer.weight, layer.bias)]
        if isinstance(self.log_std, nn.Linear):
            return [*parts, self.log_std.weight, self.log_std.bias]
        return parts if self.log_std is None else [*parts, self.log_std]


def dissect(policy: Any) -> Anatomy | None:
    """The policy's parts, or None if they are not all that its `forward` does."""
    # Exact types, because a subclass may have a `forward` of its own.
    if type(policy) is GaussianMLPPolicy and _has_plain_std(policy._module):
        network = policy._module._mean_module
        log_std = policy._module._init_std
    elif type(policy) is DiagonalGaussianMLPPolicy:
        network = policy.network
        log_std = policy.log_std
    elif type(policy) in TWO_HEADED and _is_linear(policy.log_std_head):
        network = policy.network
        log_std = policy.log_std_head
    elif type(policy) in (CategoricalMLPPolicy, MultiCategoricalMLPPolicy):
        network = policy.network
        log_std = None
    else:
        return None
    if any(map(_is_altered, policy.modules())):
        return None
    leaves = _leaves(network)
    normaliser = leaves.pop(0) if type(leaves[0]) is ObservationNormaliser else None
    layers = leaves[::2]
    activations = leaves[1::2]
    is_tanh = all(map(_is_tanh, activations))
    is_plain = (
        len(layers) == len(activations) + 1
        and all(map(_is_linear, layers))
        and (is_tanh or all(type(each) is NormalisedSiLU for each in activations))
    )
    squashes = isinstance(policy, SquashedGaussianMLPPolicy) and policy.squashes
    return Anatomy(normaliser, layers, log_std, not is_tanh, squashes) if is_plain else None


def _leaves(module: Any) -> list[Any]:
    """The layers in the order of their calls. A container of an unknown kind counts as one."""
    if type(module) not in (nn.Sequential, nn.ModuleList, MLPModule):
        return [module]
    return [leaf for child in module._modules.values() for leaf in _leaves(child)]


def _is_altered(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module))


def _is_linear(module: nn.Module) -> bool:
    return type(module) is nn.Linear and module.bias is not None


def _has_plain_std(module: Any) -> bool:
    """Whether garage's σ is exp(parameter), with no bound in force."""
    if type(module) is not GaussianMLPModule or module._norm_dist_class is not Normal:
        return False
    if module._init_std.numel() != 1:
        return False
    log_std = module._init_std.item()
    low = module._min_std_param
    high = module._max_std_param
    return (
        module._std_parameterization == "exp"
        and (low is None or low.item() < log_std)
        and (high is None or log_std < high.item())
    )


def _is_tanh(module: nn.Module) -> bool:
    return type(module) is nn.Tanh or (type(module) is NonLinearity and module.module is torch.tanh)
