"""The critic's network, with its backward pass written out.

At this size autograd, autocast and a list of small parameters cost as much as the arithmetic. So
the weights are one flat vector, and the two passes are a few matrix products each.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

aten = torch.ops.aten
Layer = tuple[Tensor, Tensor]  # A matrix (out, in) and a bias (out,).


def fastest_dtype(device: torch.device) -> torch.dtype:
    """bfloat16 where the hardware multiplies it. Elsewhere it is emulated, and far slower.

    Asked of the hardware and not timed, so that a machine always gives the same answer.
    """
    if device.type == "cuda":
        is_native = torch.cuda.get_device_capability(device)[0] >= 8
    else:
        has_instructions = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
        is_native = device.type == "cpu" and has_instructions and _uses_onednn_for_bfloat16()
    return torch.bfloat16 if is_native else torch.float32


def _uses_onednn_for_bfloat16() -> bool:
    onednn = torch.backends.mkldnn
    is_on = onednn.is_available() and onednn.enabled
    return bool(is_on and torch.ops.mkldnn._is_mkldnn_bf16_supported())


class Trace(NamedTuple):
    """What one hidden layer leaves for the backward pass."""

    inputs: Tensor
    sums: Tensor
    normalised: Tensor
    mean: Tensor
    inverse_std: Tensor


class Network:
    """Hidden layers of Linear, LayerNorm and SiLU, and a linear head that starts at zero.

    The hidden layers compute in `dtype`. The head keeps the precision of `weights`, since the
    differences between actions are a small part of a value.
    """

    def __init__(self, sizes: Sequence[int], weights: Tensor, dtype: torch.dtype) -> None:
        self.sizes, self.weights, self.gradient = sizes, weights, torch.zeros_like(weights)
        self._rounded, self._rounded_gradient = weights.to(dtype), self.gradient.to(dtype)
        self.head, self._head_gradient = (split(x, sizes)[-1] for x in (weights, self.gradient))
        self._hidden = split(self._rounded, sizes)[:-1]
        self._hidden_gradients = split(self._rounded_gradient, sizes)[:-1]

    @staticmethod
    def initial_weights(sizes: Sequence[int]) -> Tensor:
        weights = torch.zeros(sum((n + 1) * m for n, m in pairwise(sizes)), dtype=torch.float32)
        for matrix, bias in split(weights, sizes)[:-1]:
            bound = 1 / math.sqrt(matrix.shape[1])
            matrix.uniform_(-bound, bound)
            bias.uniform_(-bound, bound)
        return weights

    def refresh(self) -> None:
        """Call after changing `weights`."""
        self._rounded.copy_(self.weights)

    def forward(self, inputs: Tensor) -> tuple[Tensor, list[Trace]]:
        """The last hidden layer (N, width), for `outputs`, and the trace of the way there."""
        x, traces = inputs.to(self._rounded.dtype), []
        for matrix, bias in self._hidden:
            sums = torch.addmm(bias, x, matrix.T)
            traces.append(
                Trace(x, sums, *torch.native_layer_norm(sums, bias.shape, None, None, 1e-5))
            )
            x = torch.nn.functional.silu(traces[-1].normalised)
        return x.to(self.weights.dtype), traces

    def outputs(self, features: Tensor, count: int | None = None) -> Tensor:
        """The first `count` outputs."""
        matrix, bias = self.head
        return torch.addmm(bias[:count], features, matrix[:count].T)

    def backward(self, features: Tensor, traces: list[Trace], errors: Tensor) -> None:
        """Set `gradient` to that of Σ errors · outputs."""
        layers = zip(traces, self._errors(traces, errors), self._hidden_gradients, strict=True)
        for trace, error, (matrix, bias) in layers:
            torch.mm(error.T, trace.inputs, out=matrix)
            torch.sum(error, 0, out=bias)
        self.gradient.copy_(self._rounded_gradient)
        torch.mm(errors.T, features, out=self._head_gradient[0])
        torch.sum(errors, 0, out=self._head_gradient[1])

    def slope(self, inputs: Tensor, count: int) -> Tensor:
        """The derivative (N, count) of the first output in the last `count` inputs."""
        first = self._errors(self.forward(inputs)[1], self.weights.new_ones(len(inputs), 1))[0]
        return first.to(self.weights.dtype) @ self._hidden[0][0][:, -count:].to(self.weights.dtype)

    def _errors(self, traces: list[Trace], output_errors: Tensor) -> list[Tensor]:
        """The derivatives in each hidden layer's sums."""
        dtype = self._rounded.dtype
        above = [matrix for matrix, _ in self._hidden[1:]]
        above.append(self.head[0][: output_errors.shape[1]].to(dtype))
        errors = [output_errors.to(dtype)]
        for trace, matrix in zip(reversed(traces), reversed(above), strict=True):
            error = aten.silu_backward(errors[0] @ matrix, trace.normalised)
            statistics = error.shape[1:], trace.mean, trace.inverse_std, None, None
            only_input = [True, False, False]
            errors.insert(
                0, aten.native_layer_norm_backward(error, trace.sums, *statistics, only_input)[0]
            )
        return errors[:-1]


def split(vector: Tensor, sizes: Sequence[int]) -> list[Layer]:
    shapes = [(fan_out, fan_in) for fan_in, fan_out in pairwise(sizes)]
    parts = vector.split([n for rows, columns in shapes for n in (rows * columns, rows)])
    return [(parts[2 * i].view(shape), parts[2 * i + 1]) for i, shape in enumerate(shapes)]
