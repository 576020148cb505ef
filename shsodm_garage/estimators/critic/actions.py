"""A task's actions as the critic sees them: a box of numbers, or a list of choices."""

import math
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from shsodm_garage.envs.spaces import UNBOUNDED

MAX_CHOICES = 1024


class Box:
    """Continuous actions (..., A).

    Attributes:
        unit: Half of each finite interval, and 1 for the rest.
        is_squashed: Whether the policy's draws pass through a tanh, and so need no clipping.
    """

    is_squashed = False

    def __init__(self, space: Any, device: torch.device) -> None:
        low, high = (
            torch.tensor(np.ravel(x), dtype=torch.float32) for x in (space.low, space.high)
        )
        is_finite = (torch.maximum(low.abs(), high.abs()) < float(UNBOUNDED)) & (low < high)
        self.size, self.low, self.high = len(low), low.to(device), high.to(device)
        self.centre = torch.where(is_finite, (low + high) / 2, 0).to(device)
        self.unit = torch.where(is_finite, (high - low) / 2, 1).to(device)

    def clip(self, actions: Tensor) -> Tensor:
        return actions.clamp(self.low.to(actions), self.high.to(actions))

    def squash(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        """The actions that a Gaussian's draws become, and the logarithms of their slopes."""
        if not self.is_squashed:
            return draws, torch.zeros_like(draws)
        return draws.tanh(), 2 * (math.log(2) - draws - softplus(-2 * draws))


class Choices:
    """Discrete actions, or every combination of several. `all` lists them, as (n,) or (n, K)."""

    def __init__(self, space: Any, device: torch.device) -> None:
        sizes = [int(n) for n in np.ravel(space.n if hasattr(space, "n") else space.nvec)]
        self.size = math.prod(sizes)
        if self.size > MAX_CHOICES:
            raise ValueError(
                f"the critic gives each action a value of its own, and {self.size:,} actions are "
                f"over its limit of {MAX_CHOICES:,}: use the tuned preset"
            )
        combinations = torch.tensor(list(product(*map(range, sizes)))).to(device)
        self.all = combinations[:, 0] if hasattr(space, "n") else combinations
        strides = [math.prod(sizes[place + 1 :]) for place in range(len(sizes))]
        self._strides = torch.tensor(strides).to(device)

    def number(self, actions: Tensor) -> Tensor:
        """The places (..., 1) in `all` of actions (..., K)."""
        return (actions.long() * self._strides).sum(-1, keepdim=True)


def describe_actions(space: Any, device: torch.device) -> Box | Choices:
    is_discrete = hasattr(space, "n") or hasattr(space, "nvec")
    return Choices(space, device) if is_discrete else Box(space, device)
