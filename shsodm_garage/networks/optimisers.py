"""Adam, and SOAP (Vyas et al., 2024), which is Adam in each layer's eigenbasis.

A layer's inputs are strongly correlated, and so are its errors. Adam scales each weight alone, and
cannot undo that. Along the eigenvectors of GGᵀ and GᵀG, for the layer's gradient G, it can.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shsodm_garage.networks.network import Shape, matrices

BETA_1 = 0.9
GRAM_EVERY = 4  # The Gram matrices are running means of every fourth gradient's,
GRAM_SHARE = 0.05  # which replaces this share.
EIGENBASIS_EVERY = 192  # Steps from one eigendecomposition to the next,
EARLY_EIGENBASES = (4, 12, 24, 48, 96)  # after these.
LARGEST_SIDE = 513  # A longer side of a matrix, as an image's, keeps its own axes.


class Adam:
    """Kingma and Ba's (2015), on one flat vector."""

    def __init__(self, like: Tensor, beta_2: float = 0.999, eps: float = 1e-8) -> None:
        self.moments = like.new_zeros(2, len(like))
        self.steps = 0
        self._beta_2 = beta_2
        self._eps = eps

    def direction(self, gradient: Tensor) -> Tensor:
        """The next step is minus the learning rate times this."""
        mean, square = self.moments
        self.steps += 1
        mean.lerp_(gradient, 1 - BETA_1)
        square.lerp_(gradient.square(), 1 - self._beta_2)
        root = (1 - self._beta_2**self.steps) ** 0.5
        ratio = mean / square.sqrt().add_(self._eps * root)
        return ratio.mul_(root / (1 - BETA_1**self.steps))

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self.steps, "moments": self.moments}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        self.moments.copy_(state["moments"])


class Side:
    """The eigenbasis for one side of a matrix. Its methods take matrices with that many rows."""

    def __init__(self, size: int, like: Tensor, dtype: torch.dtype) -> None:
        self._rotates = size <= LARGEST_SIDE
        size *= self._rotates
        self.gram = like.new_zeros(size, size)
        self.basis = like.new_ones(size, dtype=dtype).diag()

    def into(self, matrix: Tensor) -> Tensor:
        """The rotated matrix, transposed for the other side."""
        return matrix.T @ self.basis if self._rotates else matrix.T

    def out_of(self, matrix: Tensor) -> Tensor:
        """The same for the inverse rotation."""
        return matrix.T @ self.basis.T if self._rotates else matrix.T

    def accumulate(self, gradient: Tensor) -> None:
        if self._rotates:
            self.gram.lerp_((gradient @ gradient.T).to(self.gram), GRAM_SHARE)

    def rotate(self, mean: Tensor, square: Tensor) -> None:
        """Adopt the Gram matrix's eigenvectors, and carry Adam's two moments over to them."""
        if not 0 < (trace := self.gram.trace()) < torch.inf:
            return
        # In float32 the solver can fail where inputs are always zero, and on a GPU it is slower.
        gram = (self.gram / trace).double()
        gram.diagonal().add_(1e-8)
        basis = torch.linalg.eigh(gram).eigenvectors.to(mean)
        change = basis.T @ self.basis.to(mean)
        self.basis.copy_(basis)
        mean.copy_(change @ mean)
        square.copy_(change.square() @ square)


class Soap(Adam):
    """For a flat vector of matrices with these shapes. The rotations are made in `dtype`."""

    def __init__(self, like: Tensor, shapes: Sequence[Shape], dtype: torch.dtype) -> None:
        super().__init__(like, beta_2=0.99, eps=1e-12)
        self._shapes = shapes
        self._sides = [[Side(size, like, dtype) for size in shape] for shape in shapes]

    def direction(self, gradient: Tensor) -> Tensor:
        step = self.steps + 1
        layers = matrices(gradient, self._shapes)
        if step % GRAM_EVERY == 0:
            for (left, right), matrix in zip(self._sides, layers, strict=True):
                left.accumulate(matrix)
                right.accumulate(matrix.T)
        if step % EIGENBASIS_EVERY == 0 or step in EARLY_EIGENBASES:
            moments = (matrices(vector, self._shapes) for vector in self.moments)
            for (left, right), mean, square in zip(self._sides, *moments, strict=True):
                left.rotate(mean, square)
                right.rotate(mean.T, square.T)
        pairs = zip(self._sides, layers, strict=True)
        rotated = [right.into(left.into(x)).flatten() for (left, right), x in pairs]
        ratio = super().direction(torch.cat(rotated).to(self.moments)).to(gradient)
        pairs = zip(self._sides, matrices(ratio, self._shapes), strict=True)
        return torch.cat([right.out_of(left.out_of(x)).flatten() for (left, right), x in pairs])

    def state_dict(self) -> dict[str, Any]:
        sides = [[side.gram, side.basis] for pair in self._sides for side in pair]
        return super().state_dict() | {"sides": sides}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        sides = [side for pair in self._sides for side in pair]
        for side, (gram, basis) in zip(sides, state["sides"], strict=True):
            side.gram.copy_(gram)
            side.basis.copy_(basis)
