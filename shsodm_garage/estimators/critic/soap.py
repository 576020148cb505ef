"""The critic's optimiser: SOAP (Vyas et al., 2024), which is Adam in each layer's eigenbasis.

A layer's inputs are strongly correlated, and so are its errors. Adam scales each weight alone, and
cannot undo that. Along the eigenvectors of GᵀG and GGᵀ, for the layer's gradient G, it can.
"""

from typing import Any

import torch
from torch import Tensor

from shsodm_garage.estimators.critic.network import Network, split

MOMENTUM, MEMORY = 0.9, 0.99  # Adam's β₁ and β₂.
WEIGHT_DECAY = 0.03
WATCH_EVERY, WATCH_SHARE = 4, 0.1  # The Gram matrices are running averages of every fourth step.
TURN_EVERY, EARLY_TURNS = 96, (4, 12, 24, 48)  # The steps at which eigenvectors are found anew.
LARGEST_SIDE = 512  # A longer side of a matrix, as an image's, keeps its own axes.


class Side:
    """The basis for one side of a matrix. Methods take matrices whose rows lie along that side."""

    def __init__(self, size: int, like: Tensor) -> None:
        size = size if size <= LARGEST_SIDE else 0
        self.gram = like.new_zeros(size, size)
        self.basis = torch.eye(size, dtype=like.dtype, device=like.device)

    def into(self, matrix: Tensor) -> Tensor:
        return matrix @ self.basis if len(self.basis) else matrix

    def out_of(self, matrix: Tensor) -> Tensor:
        return matrix @ self.basis.T if len(self.basis) else matrix

    def watch(self, gradient: Tensor) -> None:
        if len(self.basis):
            self.gram.addmm_(gradient.T, gradient, beta=1 - WATCH_SHARE, alpha=WATCH_SHARE)

    def turn(self, mean: Tensor, square: Tensor) -> None:
        """Adopt the Gram matrix's eigenvectors, and carry Adam's two moments over to them."""
        scale = self.gram.trace()
        if not 0 < scale < torch.inf:
            return
        # The ridge keeps the solver clear of denormal numbers, where inputs are always zero.
        ridge = 1e-9 * torch.eye(len(self.gram)).to(self.gram)
        basis = torch.linalg.eigh(self.gram / scale + ridge).eigenvectors.contiguous()
        change, self.basis = self.basis.T @ basis, basis
        mean.copy_(mean @ change)
        square.copy_(square @ change.square())


class Soap:
    """Moves `network.weights` against `network.gradient`. Biases get plain Adam."""

    def __init__(self, network: Network) -> None:
        self._weights, self._steps = network.weights, 0
        self._moments = network.weights.new_zeros(2, len(network.weights))
        self._work = torch.zeros_like(network.weights)
        self._gradient = network.gradient
        vectors = self._work, *self._moments
        self._layers = [
            [matrix for matrix, _ in layer]
            for layer in zip(*(split(vector, network.sizes) for vector in vectors), strict=True)
        ]
        self._sides = [[Side(n, work) for n in work.shape] for work, _, _ in self._layers]

    def step(self, learning_rate: float) -> None:
        self._steps += 1
        work, (mean, square) = self._work.copy_(self._gradient), self._moments
        for (matrix, *moments), (left, right) in zip(self._layers, self._sides, strict=True):
            if self._steps % WATCH_EVERY == 0:
                left.watch(matrix.T)
                right.watch(matrix)
            if self._steps % TURN_EVERY == 0 or self._steps in EARLY_TURNS:
                left.turn(*(moment.T for moment in moments))
                right.turn(*moments)
            matrix.copy_(right.into(left.into(matrix.T).T))
        mean.lerp_(work, 1 - MOMENTUM)
        square.lerp_(work.square_(), 1 - MEMORY)
        torch.div(mean, square.sqrt().add_(1e-9), out=work)
        for (matrix, _, _), (left, right) in zip(self._layers, self._sides, strict=True):
            matrix.copy_(right.out_of(left.out_of(matrix.T).T))
        unbias = (1 - MEMORY**self._steps) ** 0.5 / (1 - MOMENTUM**self._steps)
        self._weights.mul_(1 - learning_rate * WEIGHT_DECAY)
        self._weights.sub_(work, alpha=learning_rate * unbias)

    def state_dict(self) -> dict[str, Any]:
        sides = [[side.gram, side.basis] for pair in self._sides for side in pair]
        return {"steps": self._steps, "moments": self._moments, "sides": sides}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._steps = state["steps"]
        self._moments.copy_(state["moments"])
        sides = [side for pair in self._sides for side in pair]
        for side, (gram, basis) in zip(sides, state["sides"], strict=True):
            side.gram.copy_(gram)
            side.basis.copy_(basis)
