"""A value network, with its backward pass written out.

At this size autograd, autocast and a list of small parameters cost as much as the arithmetic. So
the weights are one flat vector, and the two passes are a few matrix products each.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor

aten = torch.ops.aten
Backward = Callable[[Tensor], Tensor]  # From the errors at a layer's outputs to those before them.
Shape = tuple[int, int]


def _tanh(x: Tensor) -> tuple[Tensor, Backward]:
    y = x.tanh_()
    return y, lambda errors: aten.tanh_backward.default(errors, y)


def _relu(x: Tensor) -> tuple[Tensor, Backward]:
    y = x.relu_()
    return y, lambda errors: aten.threshold_backward.default(errors, y, 0)


def _normalised_silu(x: Tensor) -> tuple[Tensor, Backward]:
    """LayerNorm, with no weights of its own, and then SiLU."""
    y, *moments = torch.native_layer_norm(x, x.shape[1:], None, None, 1e-5)

    def backward(errors: Tensor) -> Tensor:
        errors = aten.silu_backward.default(errors, y)
        arguments = x, x.shape[1:], *moments, None, None, [True, False, False]
        return aten.native_layer_norm_backward.default(errors, *arguments)[0]

    return torch.nn.functional.silu(y), backward


ACTIVATIONS = {"tanh": _tanh, "relu": _relu, "normalised_silu": _normalised_silu}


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


def outer_sum(errors: Tensor, inputs: Tensor) -> Tensor:
    """Σ e xᵀ over the rows. MKL is up to five times slower if its result has few columns."""
    return errors.T @ inputs if errors.shape[1] <= inputs.shape[1] else (inputs.T @ errors).T


def shapes_of(sizes: Sequence[int]) -> list[Shape]:
    """Of each layer's matrix, whose last column is its bias."""
    return [(fan_out, fan_in + 1) for fan_in, fan_out in pairwise(sizes)]


def matrices(vector: Tensor, shapes: Sequence[Shape]) -> list[Tensor]:
    """Views of a flat vector."""
    parts = vector.split([rows * columns for rows, columns in shapes])
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


class Pass:
    """A forward pass, and the backward passes that can follow while the weights stay.

    Attributes:
        outputs: (N, outputs), in the precision of the inputs.
    """

    def __init__(self, layers: list[tuple[Tensor, Tensor]], activation: str, x: Tensor) -> None:
        self._matrices = [matrix for matrix, _ in layers]
        self._inputs = [x.to(self._matrices[0].dtype)]
        self._backwards: list[Backward] = []
        for matrix, bias in layers[:-1]:
            hidden, backward = ACTIVATIONS[activation](
                torch.addmm(bias, self._inputs[-1], matrix.T)
            )
            self._inputs.append(hidden)
            self._backwards.append(backward)
        matrix, bias = layers[-1]
        self.outputs = torch.addmm(bias, self._inputs[-1], matrix.T).to(x.dtype)

    def weight_gradient(self, errors: Tensor) -> Tensor:
        """Of Σ errors · outputs, as a flat vector."""
        layers = zip(self._errors(errors), self._inputs, strict=True)
        parts = [torch.cat([outer_sum(e, x), e.sum(0)[:, None]], 1).view(-1) for e, x in layers]
        return torch.cat(parts)

    def input_gradient(self, errors: Tensor, count: int) -> Tensor:
        """Of the same, in the last `count` inputs: (N, count)."""
        return (self._errors(errors)[0] @ self._matrices[0][:, -count:]).to(errors.dtype)

    def _errors(self, at_outputs: Tensor) -> list[Tensor]:
        errors = [at_outputs.to(self._matrices[0].dtype)]
        for matrix, backward in zip(self._matrices[:0:-1], self._backwards[::-1], strict=True):
            errors.insert(0, backward(errors[0] @ matrix))
        return errors


class Network:
    """An MLP that computes in `dtype`, on a flat vector of `weights` that keep their precision."""

    def __init__(
        self, sizes: Sequence[int], activation: str, weights: Tensor, dtype: torch.dtype
    ) -> None:
        self.shapes = shapes_of(sizes)
        self.weights = weights
        self._activation = activation
        self._dtype = dtype
        self._make_layers()

    def __call__(self, inputs: Tensor) -> Pass:
        return Pass(self._layers, self._activation, inputs)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._make_layers()  # Pickling parts the views from their vector.

    def refresh(self) -> None:
        """Call after changing `weights`."""
        for copy, view in self._copies:
            copy.copy_(view)

    def _make_layers(self) -> None:
        """In the weights' own precision a matrix is a view. A bias is faster as a copy."""
        self._layers = []
        self._copies = []
        for layer in matrices(self.weights, self.shapes):
            views = layer[:, :-1], layer[:, -1]
            parts = views[0].to(self._dtype), views[1].to(self._dtype, copy=True)
            self._layers.append(parts)
            self._copies += [(a, b) for a, b in zip(parts, views, strict=True) if a is not b]
