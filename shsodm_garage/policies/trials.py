"""Try a policy on made-up observations, to learn whether it has a likelihood to differentiate.

An update needs π(a|x) to be a function of one observation and the parameters, and of nothing else.
"""

from typing import Any

import numpy as np
import torch
from garage import EnvSpec
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from shsodm_garage.policies.copying import copy_of

ROWS = 12


def trial_copy(policy: nn.Module) -> nn.Module:
    """A copy with no all-zero weights, behind which a fault could hide. Uses torch's generator."""
    try:
        trial = copy_of(policy)
    except Exception as error:
        raise TypeError(f"an update copies the policy, and that failed: {error}") from error
    with torch.no_grad():
        for parameter in trial.parameters():
            if parameter.is_floating_point() and not parameter.any():
                parameter.uniform_(0, 0.1)
    return trial


@torch.no_grad()
def trial_observations(policy: nn.Module, env_spec: EnvSpec) -> Tensor:
    """Rows (N, O) that the policy accepts: one that masks every action, say, is left out."""
    space = env_spec.observation_space
    dtype = next(policy.parameters()).dtype
    rows = torch.rand(ROWS, int(space.flat_dim), dtype=dtype)
    rows[ROWS // 2 :].round_()  # Flags, masks and one-hot codes are 0 or 1.
    rows[-2] = 1
    rows[-1] = 0
    if np.size(getattr(space, "low", ())) == rows.shape[1]:
        low, high = (torch.tensor(np.ravel(end), dtype=dtype) for end in (space.low, space.high))
        rows[:-1] = rows[:-1].clamp(low, high)
    try:
        _score(policy, rows)
    except Exception as error:
        rows = rows[[_accepts(policy, row) for row in rows]].repeat(2, 1)
        if len(rows) == 0:
            name = type(policy).__name__
            raise TypeError(f"{name} failed on observations from {space}: {error}") from error
    return rows


def _accepts(policy: nn.Module, row: Tensor) -> bool:
    try:
        _score(policy, row.repeat(2, 1))
    except Exception:
        return False
    return True


def _score(policy: nn.Module, rows: Tensor) -> None:
    if isinstance(distribution := policy(rows)[0], Distribution):
        distribution.sample()


def check_layers(policy: nn.Module) -> None:
    """Refuse the usual culprits by name."""
    check_rows_are_apart(policy)
    for name, layer in policy.named_modules():
        where = f"the policy's layer {name} ({type(layer).__name__})"
        if layer.training and (_dropout_rate(layer) or isinstance(layer, nn.RReLU)):
            kind = "randomises its slope" if isinstance(layer, nn.RReLU) else "applies dropout"
            raise TypeError(
                f"{where} {kind}, so an action has a new likelihood at each call: "
                "remove it, or turn it off with policy.eval()"
            )
        is_spectral = hasattr(layer, "weight_u") or type(layer).__name__ == "_SpectralNorm"
        if layer.training and is_spectral:
            raise TypeError(
                f"{where} applies spectral_norm, whose power iteration changes the policy at each "
                "call: remove it, or stop the iteration with policy.eval()"
            )


def check_rows_are_apart(policy: nn.Module) -> None:
    """Refuse batch normalisation, under which one episode's actions depend on the others."""
    for name, layer in policy.named_modules():
        if isinstance(layer, _BatchNorm) and (layer.training or layer.running_mean is None):
            raise TypeError(
                f"the policy's layer {name} ({type(layer).__name__}) applies batch normalisation, "
                "so an action's likelihood depends on the rest of the batch: use LayerNorm or "
                "ObservationNormaliser, or fix its running statistics with policy.eval()"
            )


def _dropout_rate(layer: Any) -> float:
    if isinstance(layer, nn.MultiheadAttention):
        return layer.dropout
    if isinstance(layer, nn.RNNBase):
        return layer.dropout * (layer.num_layers > 1)
    return layer.p if isinstance(layer, _DropoutNd) else 0


@torch.no_grad()
def check_is_a_function(policy: nn.Module, rows: Tensor) -> None:
    """Refuse any other source of noise, memory or coupling between rows, by its effect."""
    name = type(policy).__name__
    buffers = {key: value.clone() for key, value in policy.named_buffers()}
    first = policy(rows)[0]
    actions = first.sample()
    log_probs = first.log_prob(actions)
    again = policy(rows)[0].log_prob(actions)
    for key, value in policy.named_buffers():
        if key in buffers and not _agree(value, buffers[key], 0):
            raise TypeError(
                f"{name} changes its buffer {key} when it is called, so the update would not see "
                "the policy that sampled: for running statistics, use ObservationNormaliser"
            )
    if not _agree(log_probs, again, 1e-6):
        raise TypeError(
            f"{name} gives a new distribution at each call on the same observations, as with "
            "dropout, noisy layers or a recurrent state, so an action has no one likelihood"
        )
    for place, fill in ((0, -1), (-1, 0)):
        others = rows[fill].repeat(len(rows), 1)
        others[place] = rows[place]
        taken = actions[fill].expand_as(actions).clone()
        taken[place] = actions[place]
        if not _agree(policy(others)[0].log_prob(taken)[place], log_probs[place], 1e-4):
            raise TypeError(
                f"{name}'s distribution for one observation depends on the others in the batch, "
                "as with batch normalisation, or a recurrent layer that runs along the batch"
            )


def _agree(a: Tensor, b: Tensor, tolerance: float) -> bool:
    return a.shape == b.shape and torch.allclose(a, b, tolerance, tolerance, equal_nan=True)
