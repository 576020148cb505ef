"""Recognise the plain tanh MLP policies, which have fast paths for sampling and derivatives."""

from typing import Any, NamedTuple

import torch
from garage.torch import NonLinearity
from garage.torch.policies import GaussianMLPPolicy
from torch import Tensor, nn

from shsodm_garage.policies.mlp import CategoricalMLPPolicy, DiagonalGaussianMLPPolicy
from shsodm_garage.policies.normaliser import ObservationNormaliser


class Anatomy(NamedTuple):
    normaliser: ObservationNormaliser | None
    layers: list[nn.Linear]  # With a tanh between each and the next.
    log_std: Tensor | None  # (A,), or (1,) if shared. None for a categorical policy.


def dissect(policy: Any) -> Anatomy | None:
    """The policy's parts, or None if they are not all that its `forward` does."""
    # Exact types, because a subclass may have a `forward` of its own.
    if type(policy) is GaussianMLPPolicy and _has_plain_std(policy._module):
        log_std = policy._module._init_std
    elif type(policy) in (DiagonalGaussianMLPPolicy, CategoricalMLPPolicy):
        log_std = getattr(policy, "log_std", None)
    else:
        return None
    modules = list(policy.modules())
    if any(module._forward_hooks or module._forward_pre_hooks for module in modules):
        return None
    leaves = [m for m in modules if not (m._modules or isinstance(m, nn.ModuleList))]
    normaliser = leaves.pop(0) if type(leaves[0]) is ObservationNormaliser else None
    layers, activations = leaves[::2], leaves[1::2]
    is_plain = (
        len(layers) == len(activations) + 1
        and all(type(layer) is nn.Linear and layer.bias is not None for layer in layers)
        and all(map(_is_tanh, activations))
    )
    return Anatomy(normaliser, layers, log_std) if is_plain else None


def _has_plain_std(module: Any) -> bool:
    """Whether garage's σ is exp(parameter), with no bound in force."""
    log_std, low, high = module._init_std.item(), module._min_std_param, module._max_std_param
    return (
        module._std_parameterization == "exp"
        and (low is None or low.item() < log_std)
        and (high is None or log_std < high.item())
    )


def _is_tanh(module: nn.Module) -> bool:
    return type(module) is nn.Tanh or (type(module) is NonLinearity and module.module is torch.tanh)
