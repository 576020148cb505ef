"""Twin categorical critics (C51: Bellemare, Dabney and Munos, 2017), and their target networks.

Each reads a normalised state and an action's features, and gives the logits of a distribution of
returns on fixed atoms. The target networks answer every query.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shsodm_garage.estimators.critic.constants import ATOMS, SUPPORT, TARGET_RATE
from shsodm_garage.networks.network import Network, fastest_dtype, shapes_of
from shsodm_garage.networks.optimisers import Soap

CHUNK = 1024  # Rows in one pass, so that its layers stay in the processor's cache.


class TwinCritics:
    """Two networks that differ in their first weights, and start at the uniform distribution."""

    def __init__(self, inputs: int, hidden_sizes: Sequence[int], device: torch.device) -> None:
        sizes = inputs, *hidden_sizes, ATOMS
        dtype = fastest_dtype(device)
        self._atoms = torch.linspace(-SUPPORT, SUPPORT, ATOMS, dtype=torch.float32).to(device)
        first = [_first_weights(sizes).to(device) for _ in range(2)]
        self._online = [Network(sizes, "normalised_silu", x, dtype) for x in first]
        self._targets = [Network(sizes, "normalised_silu", x.clone(), dtype) for x in first]
        self._optimisers = [Soap(x, shapes_of(sizes), dtype) for x in first]

    def values(self, inputs: Tensor) -> Tensor:
        """Q (N,): the mean of the two critics' expectations."""
        parts = [
            torch.add(*self._distributions(chunk)) @ self._atoms for chunk in inputs.split(CHUNK)
        ]
        return torch.cat(parts) / 2

    def slopes(self, inputs: Tensor, count: int) -> Tensor:
        """Q's derivative (N, count) in the last `count` inputs."""
        total = inputs.new_zeros(len(inputs), count)
        for network in self._targets:
            for chunk, part in zip(inputs.split(CHUNK), total.split(CHUNK), strict=True):
                forward = network(chunk)
                probs = forward.outputs.softmax(1)
                errors = probs * (self._atoms - (probs @ self._atoms)[:, None])
                part += forward.input_gradient(errors, count)
        return total / 2

    def targets(
        self, next_inputs: Tensor, rewards: Tensor, discounts: Tensor, is_pessimistic: bool
    ) -> Tensor:
        """The distributions (N, atoms) of r + γ Z(s′, a′), projected on the atoms.

        Z is the mixture of the two critics'. A pessimistic target takes the one with the lower
        mean instead, as clipped double Q-learning does.
        """
        first, second = self._distributions(next_inputs)
        if is_pessimistic:
            probs = first.where((first @ self._atoms < second @ self._atoms)[:, None], second)
        else:
            probs = first.lerp(second, 0.5)
        return project(torch.addr(rewards[:, None], discounts, self._atoms), probs)

    def fit(self, inputs: Tensor, targets: Tensor, learning_rate: float) -> tuple[Tensor, Tensor]:
        """One update of each by cross-entropy. Returns the targets' means, and Q's errors."""
        total = inputs.new_zeros(len(inputs))
        for online, target, soap in zip(self._online, self._targets, self._optimisers, strict=True):
            forward = online(inputs)
            errors = forward.outputs.softmax(1).sub_(targets)
            online.weights.sub_(
                soap.direction(forward.weight_gradient(errors)), alpha=learning_rate
            )
            target.weights.lerp_(online.weights, TARGET_RATE)
            total += errors @ self._atoms
            online.refresh()
            target.refresh()
        return targets @ self._atoms, total / 2

    def state_dict(self) -> dict[str, Any]:
        return {
            "weights": [network.weights for network in self._online + self._targets],
            "optimisers": [soap.state_dict() for soap in self._optimisers],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for network, weights in zip(self._online + self._targets, state["weights"], strict=True):
            network.weights.copy_(weights)
            network.refresh()
        for soap, stored in zip(self._optimisers, state["optimisers"], strict=True):
            soap.load_state_dict(stored)

    def _distributions(self, inputs: Tensor) -> list[Tensor]:
        return [network(inputs).outputs.softmax(1) for network in self._targets]


def project(returns: Tensor, probs: Tensor) -> Tensor:
    """Share each return's probability between the two nearest atoms, which keeps the mean."""
    places = returns.add(SUPPORT).mul_((ATOMS - 1) / (2 * SUPPORT))
    places = places.clamp_(0, ATOMS - 1).nan_to_num_()  # A NaN is no index. Its `probs` stay NaN.
    below = places.long().clamp_(max=ATOMS - 2)
    upper = places.sub_(below).mul_(probs)
    total = _add_at(below, probs - upper)
    total[:, 1:] += _add_at(below, upper)[:, :-1]
    return total


def _add_at(places: Tensor, values: Tensor) -> Tensor:
    total = torch.zeros_like(values)
    if values.is_cpu:
        return total.scatter_add_(1, places, values)
    # So that a run repeats: on CUDA, scatter_add adds in no fixed order.
    rows = torch.arange(len(places), device=places.device)[:, None]
    return total.index_put_((rows, places), values, accumulate=True)


def _first_weights(sizes: Sequence[int]) -> Tensor:
    layers = [
        torch.empty(rows * columns, dtype=torch.float32).uniform_(-1, 1) / columns**0.5
        for rows, columns in shapes_of(sizes)
    ]
    layers[-1].zero_()
    return torch.cat(layers)
