"""Step rules from outside the package, which serve as controls.

shsodm train --env Hopper-v4 --preset critic --algo benchmarks.rl.rules:SOAP
"""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from shsodm_garage.estimators import Model
from shsodm_garage.networks.optimisers import Soap
from shsodm_garage.updates.contract import Row
from shsodm_garage.updates.kfac import blocks_of
from shsodm_garage.updates.metrics import Metric
from shsodm_garage.updates.rules import Homogeneous


@dataclass
class SOAP:
    """One step of the critics' own optimiser. It ignores H, and the line search bounds its KL."""

    learning_rate: float = 0.02
    state: dict[str, Any] | None = field(default=None, init=False)

    def __call__(self, model: Model, metric: Metric) -> tuple[Tensor, Row]:
        blocks = blocks_of(model.parameters)
        sizes = [block.size for block in blocks]
        layers = [x.to_matrix(g) for x, g in zip(blocks, model.gradient.split(sizes), strict=True)]
        soap = Soap(model.gradient, [(len(x), x.shape[1]) for x in layers], model.gradient.dtype)
        if self.state:
            soap.load_state_dict(self.state)
        parts = soap.direction(torch.cat([layer.flatten() for layer in layers])).split(sizes)
        self.state = soap.state_dict()
        steps = [x.to_vector(part.view(x.rows, -1)) for x, part in zip(blocks, parts, strict=True)]
        return -self.learning_rate * torch.cat(steps), {}

    def state_dict(self) -> dict[str, Any] | None:
        return self.state

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        self.state = state


@dataclass
class Momentum(Homogeneous):
    """The homogeneous step on a running mean of the gradient, which is not in the paper."""

    momentum: float = 0.7
    mean: Tensor | None = field(default=None, init=False)

    def __call__(self, model: Model, metric: Metric) -> tuple[Tensor, Row]:
        gradient = model.gradient
        self.mean = gradient if self.mean is None else gradient.lerp(self.mean, self.momentum)
        return super().__call__(replace(model, gradient=self.mean), metric)

    def state_dict(self) -> Tensor | None:
        return self.mean

    def load_state_dict(self, state: Tensor | None) -> None:
        self.mean = state
