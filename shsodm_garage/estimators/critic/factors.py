"""The Fisher matrix as one Kronecker product for each layer, after Martens and Grosse (2015).

A linear layer's score is d xᵀ, for its input x and the derivative d of log π in its output. If the
two were independent, its Fisher matrix would be E[d dᵀ] ⊗ E[x xᵀ]. Any other parameter gets a
multiple of the identity.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from shsodm_garage.estimators.critic.soap import LARGEST_SIDE

FRESH_SHARE = 0.2  # Of the running means, in each round.
RIDGE = 1e-3  # Keeps a layer that has no effect yet from a step of any length.


class Call(NamedTuple):
    weight: Tensor
    inputs: Tensor
    outputs: Tensor


@contextmanager
def recording(policy: nn.Module) -> Iterator[list[Call]]:
    """The calls of the policy's linear layers."""
    calls: list[Call] = []

    def note(layer: Any, inputs: tuple[Tensor, ...], outputs: Tensor) -> Tensor:
        if layer.weight.requires_grad and outputs.requires_grad and inputs:
            calls.append(Call(layer.weight, inputs[0].detach(), outputs))
        return outputs.clone()  # The next layer may work in place.

    with ExitStack() as hooks:
        for layer in policy.modules():
            if type(layer) is nn.Linear:
                hooks.enter_context(layer.register_forward_hook(note))
        yield calls


class Block:
    """A layer's part of a vector, as one matrix with the bias as its last column."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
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
    """Running means of each layer's two factors.

    Attributes:
        damping: The share of each factor's mean diagonal that is added to its diagonal.
    """

    damping: float
    grams: list[list[Tensor]] = field(default_factory=list)

    def update(
        self,
        parameters: list[Tensor],
        calls: list[Call],
        draw_scores: Callable[[list[Tensor]], Sequence[Tensor]],
        states: int,
    ) -> Metric:
        """Take in one pass over so many states. The arguments are `CriticDerivatives`'s."""
        blocks, linear = _blocks(parameters), {id(call.weight) for call in calls}
        others = [x for b in blocks if id(b.parameters[0]) not in linear for x in b.parameters]
        wanted = [*(call.outputs for call in calls), *others]
        scores = dict(zip(map(id, wanted), draw_scores(wanted), strict=True))
        fresh = []
        for block in blocks:
            if ours := [call for call in calls if call.weight is block.parameters[0]]:
                errors = _rows([scores[id(call.outputs)] for call in ours])
                inputs = _rows([call.inputs for call in ours])
                inputs = nn.functional.pad(inputs, (0, len(block.parameters) - 1), value=1)
            else:
                errors = _rows([scores[id(x)].reshape(-1, 1) for x in block.parameters])
                errors, inputs = errors / block.size**0.5, errors.new_ones(1, 1)
            fresh.append([_gram(errors) / states, _gram(inputs) / len(inputs)])
        if _shapes(fresh) == _shapes(self.grams):  # Or this is the first, or a layer was frozen.
            pairs = zip(self.grams, fresh, strict=True)
            fresh = [[a.to(b).lerp(b, FRESH_SHARE) for a, b in zip(*p, strict=True)] for p in pairs]
        self.grams = fresh
        return Metric(blocks, [list(map(self._root, pair)) for pair in fresh])

    def _root(self, gram: Tensor) -> Tensor:
        factor = gram.clone()
        factor.diagonal().add_(self.damping * gram.diagonal().mean() + RIDGE)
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


def _rows(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1, tensor.shape[-1]) for tensor in tensors])


def _gram(rows: Tensor) -> Tensor:
    """A long side, as an image's, keeps its mean diagonal alone."""
    is_long = rows.shape[1] > LARGEST_SIDE
    return rows.square().sum(0).mean().view(1, 1) if is_long else rows.T @ rows


def _shapes(grams: list[list[Tensor]]) -> list[list[int]]:
    return [list(map(len, pair)) for pair in grams]
