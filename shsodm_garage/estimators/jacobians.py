"""Products with the Jacobian J of a network's outputs (N, D) in its parameters."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, nn

from shsodm_garage.networks.network import outer_sum
from shsodm_garage.optim import pull_back


def trainable(policy: nn.Module) -> list[Tensor]:
    """The parameters that are not frozen."""
    return [parameter for parameter in policy.parameters() if parameter.requires_grad]


class AutogradJacobian:
    """For any outputs that have a graph."""

    def __init__(self, outputs: Tensor, parameters: list[Tensor]) -> None:
        self.parameters = parameters
        self._graph = outputs

    def push(self, vector: Tensor) -> Tensor:
        """J v, of shape (N, D)."""
        probe, pulled = self._pulled_probe  # Jᵀu is linear in u, so its derivative in u applies J.
        return pull_back(pulled, [probe], vector).view_as(probe)

    def pull(self, errors: Tensor) -> Tensor:
        """Jᵀ e, for e of shape (N, D)."""
        return pull_back(self._graph, self.parameters, errors)

    @cached_property
    def _pulled_probe(self) -> tuple[Tensor, Tensor]:
        probe = torch.zeros_like(self._graph, requires_grad=True)
        return probe, pull_back(self._graph, self.parameters, probe, create_graph=True)


class TanhMLPJacobian:
    """The same in closed form, for linear layers with a tanh between each and the next.

    Args:
        parameters: Matrix, bias, matrix, bias, and so on.

    Attributes:
        inputs: What enters each layer, (N, width).
    """

    def __init__(self, parameters: list[Tensor], inputs: Tensor) -> None:
        self.inputs = [inputs]
        self.matrices, biases = ([part.detach() for part in parameters[i::2]] for i in (0, 1))
        for matrix, bias in zip(self.matrices[:-1], biases, strict=False):
            # tanh x = 2 sigmoid(2x) − 1, and torch's sigmoid is several times faster on some CPUs.
            doubled = torch.addmm(2 * bias, self.inputs[-1], 2 * matrix.T)
            self.inputs.append(doubled.sigmoid_().mul_(2).sub_(1))
        self.outputs = _by_columns(biases[-1], self.inputs[-1], self.matrices[-1].T)

    @cached_property
    def tanh_slopes(self) -> list[Tensor]:
        """tanh′ at each hidden layer."""
        return [torch.addcmul(x.new_ones(()), x, x, value=-1) for x in self.inputs[1:]]

    def changes(self, direction: Sequence[Tensor]) -> list[Tensor]:
        """How each hidden layer, and then the outputs, change as the parameters do."""
        changes: list[Tensor] = []
        for i, inputs in enumerate(self.inputs):
            affine = _by_columns if i == len(self.inputs) - 1 else torch.addmm
            change = affine(direction[2 * i + 1], inputs, direction[2 * i].T)
            if i > 0:
                change.addmm_(changes[-1].mul_(self.tanh_slopes[i - 1]), self.matrices[i].T)
            changes.append(change)
        return changes

    def errors(self, at_outputs: Tensor) -> list[Tensor]:
        """The backward pass: the errors at each layer's outputs, before its tanh."""
        errors = [at_outputs]
        for i in range(len(self.matrices) - 1, 0, -1):
            errors.insert(0, (errors[0] @ self.matrices[i]).mul_(self.tanh_slopes[i - 1]))
        return errors

    def gradients(self, errors: list[Tensor]) -> list[Tensor]:
        """The gradient in each parameter, from each layer's errors."""
        pairs = zip(errors, self.inputs, strict=True)
        return [part for e, x in pairs for part in (outer_sum(e, x), e.sum(0))]

    def on_rows(self, rows: slice) -> Self:
        """The Jacobian at these states alone, with no new forward pass."""
        part = copy.copy(self)
        part.inputs = [inputs[rows].contiguous() for inputs in self.inputs]
        part.tanh_slopes = [tanh_slopes[rows].contiguous() for tanh_slopes in self.tanh_slopes]
        part.outputs = self.outputs[rows]
        return part


def _by_columns(bias: Tensor, inputs: Tensor, matrix: Tensor) -> Tensor:
    """`addmm`, laid out column by column, which is faster for a few long columns."""
    return torch.addmm(bias[:, None], matrix.T, inputs.T).T


def split_like(vector: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Views of `vector` in the shapes of `tensors`."""
    pieces = vector.split([tensor.numel() for tensor in tensors])
    return [piece.view(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]
