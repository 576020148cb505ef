"""The Fisher matrix as one Kronecker product for each layer, after Martens and Grosse (2015).

The gradient G of a layer's log-likelihood, at actions that the policy itself draws, has the layer's
Fisher matrix as its covariance. If that is D ⊗ A, then E[GGᵀ] ∝ D and E[GᵀG] ∝ A. So the factors
come from such gradients alone, and any layer of any policy will do.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from shsodm_garage.estimators.critic.soap import LARGEST_SIDE

FIRST_DRAWS, FRESH_SHARE = 8, 0.1  # After the first round, one draw replaces this share.
RIDGE = 1e-3  # Keeps a layer that has no effect yet from a step of any length.


class Block:
    """A layer's part of a vector, as one matrix with the bias as its last column."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._sizes = [parameter.numel() for parameter in parameters]
        self.size, rows = sum(self._sizes), len(parameters[0]) if parameters[0].dim() > 1 else 1
        self.shape = rows, self.size // rows

    def join(self, vector: Tensor) -> Tensor:
        return torch.cat([part.view(self.shape[0], -1) for part in vector.split(self._sizes)], 1)

    def part(self, matrix: Tensor) -> Tensor:
        columns = matrix.split([size // self.shape[0] for size in self._sizes], 1)
        return torch.cat([each.flatten() for each in columns])


@dataclass(frozen=True)
class Metric:
    """The matrix L Lᵀ, where L has for each block the Kronecker product of two `roots`."""

    blocks: list[Block]
    roots: list[list[Tensor]]

    def whiten(self, gradient: Tensor) -> Tensor:
        """L⁻¹g: a gradient in coordinates where this metric is the Euclidean one."""
        return self._solve(gradient, False)

    def lift(self, step: Tensor) -> Tensor:
        """L⁻ᵀd: a step in those coordinates, as a change in the parameters."""
        return self._solve(step, True)

    def _solve(self, vector: Tensor, transposed: bool) -> Tensor:
        parts = []
        for block, matrix, roots in zip(
            self.blocks, _split(vector, self.blocks), self.roots, strict=True
        ):
            for lower in roots:  # Each side in turn.
                root = lower.T if transposed else lower
                if len(root) == 1:
                    matrix = (matrix / root).T
                else:
                    matrix = torch.linalg.solve_triangular(root, matrix, upper=transposed).T
            parts.append(block.part(matrix))
        return torch.cat(parts)


@dataclass
class FactoredFisher:
    """Running means of GGᵀ and GᵀG for each layer.

    Attributes:
        damping: The share of each factor's mean diagonal that is added to its diagonal.
    """

    damping: float
    grams: list[list[Tensor]] = field(default_factory=list)

    def update(self, parameters: Sequence[Tensor], draw: Callable[[], Tensor]) -> Metric:
        """Take in `draw()`, a random vector whose covariance is the Fisher matrix."""
        blocks = _blocks(parameters)
        sides = [[n if n <= LARGEST_SIDE else 1 for n in block.shape] for block in blocks]
        shares = [FRESH_SHARE]
        if sides != [list(map(len, pair)) for pair in self.grams]:  # Or a layer was frozen.
            self.grams = [[parameters[0].new_zeros(n, n) for n in pair] for pair in sides]
            shares = [1 / (n + 1) for n in range(FIRST_DRAWS)]
        for share in shares:
            self.grams = [
                [
                    old.to(new).lerp(new, share)
                    for old, new in zip(pair, _grams(matrix), strict=True)
                ]
                for pair, matrix in zip(self.grams, _split(draw(), blocks), strict=True)
            ]
        pairs = zip(blocks, self.grams, strict=True)
        return Metric(
            blocks, [[self._root(d, block.shape[1]), self._root(a)] for block, (d, a) in pairs]
        )

    def _root(self, gram: Tensor, columns: int | None = None) -> Tensor:
        """The left factor carries the block's scale, and the right has a mean diagonal of 1."""
        factor = gram / (columns or gram.diagonal().mean().clamp(min=1e-30))
        factor.diagonal().add_(self.damping * factor.diagonal().mean() + RIDGE)
        return torch.linalg.cholesky_ex(factor).L


def _blocks(parameters: Sequence[Tensor]) -> list[Block]:
    layers: list[list[Tensor]] = []
    for before, parameter in zip([None, *parameters], parameters, strict=False):
        is_bias = before is not None and before.dim() > 1 and parameter.shape == before.shape[:1]
        layers.append([*(layers.pop() if is_bias else []), parameter])
    return [Block(layer) for layer in layers]


def _split(vector: Tensor, blocks: list[Block]) -> list[Tensor]:
    parts = vector.split([block.size for block in blocks])
    return [block.join(part) for block, part in zip(blocks, parts, strict=True)]


def _grams(matrix: Tensor) -> list[Tensor]:
    """A long side, as an image's, keeps its mean diagonal alone."""
    return [
        rows @ rows.T if len(rows) <= LARGEST_SIDE else rows.square().sum(1).mean().view(1, 1)
        for rows in (matrix, matrix.T)
    ]
