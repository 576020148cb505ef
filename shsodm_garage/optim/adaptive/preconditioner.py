"""An L-BFGS estimate of H⁻¹, made from products that earlier steps have paid for."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from shsodm_garage.optim.vectors import like

MIN_PAIRS = 3
MAX_PAIRS = 300
MAX_ENTRIES = 2**21  # Of either matrix of pairs. Beyond it, reading them rivals a product.


def capacity(vector: Tensor) -> int:
    """How many pairs of such vectors to keep."""
    return max(MIN_PAIRS, min(MAX_PAIRS, MAX_ENTRIES // len(vector)))


@dataclass
class Preconditioner:
    """v ↦ γ(I − SᵀR⁻ᵀY)(I − YᵀR⁻¹S)v + SᵀR⁻ᵀR⁻¹Sv, the compact form of L-BFGS.

    The form is that of Byrd, Nocedal and Schnabel (1994). The rows of S and Y are pairs (s, Hs)
    with sᵀHs = 1, in a ring. R holds sᵢᵀyⱼ wherever pair i is no newer than pair j.
    """

    s: Tensor
    y: Tensor
    inverse: Tensor
    count: int = 0
    next: int = 0
    gamma: float = 1.0

    @classmethod
    def empty(cls, vector: Tensor) -> Self:
        size = capacity(vector)
        s, y = like(vector, np.zeros((2, size, len(vector))))
        return cls(s, y, like(vector, np.zeros((size, size))))

    def __call__(self, vector: Tensor) -> Tensor:
        if not (count := self.count):
            return vector
        s = self.s[:count]
        y = self.y[:count]
        inverse = self.inverse[:count, :count]
        weights = inverse @ (s @ vector)
        rest = self.gamma * (vector - weights @ y)
        return rest + (weights - y @ rest) @ inverse @ s

    def learn(self, rows: Tensor, images: Tensor) -> None:
        """Replace the oldest pairs by these, which fit, are conjugate and have sᵀHs = 1."""
        inverse = self.inverse
        start = self.next if self.next + len(rows) <= len(inverse) else 0
        end = start + len(rows)
        if start < self.next:  # The ring turns early, and what it skips is the oldest.
            self.count = self.next
            inverse[self.next :] = inverse[:, self.next :] = 0
        count = self.count = max(self.count, end)
        self.next = end
        self.s[start:end] = rows
        self.y[start:end] = images
        # R is triangular by age, so dropping its oldest pairs leaves the rest of R⁻¹ as it is.
        inverse[start:end] = inverse[:, start:end] = 0
        inverse[:count, start:end] = inverse[:count, :count] @ -(self.s[:count] @ images.T)
        inverse[start:end, start:end] = like(rows, np.eye(len(rows)))
        # Directions that no pair has seen tend to be flat, so take the least of these curvatures.
        self.gamma = 1 / (float((images * images).sum(1).min()) or 1.0)
