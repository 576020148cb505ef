"""Keeps torch from the fused kernels whose second derivatives are missing or wrong."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

FUSED: set[object] = {torch._weight_norm, torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu}
plain_attention = partial(sdpa_kernel, SDPBackend.MATH)  # Fused attention has no second derivative.


@contextmanager
def twice_differentiable() -> Iterator[None]:
    """A forward pass made within this has exact second derivatives."""
    with Unfused(), plain_attention():
        yield


class Unfused(TorchFunctionMode):
    """Sends weight normalisation and recurrent layers to torch's plain kernels."""

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        if function is torch._weight_norm:
            function = _weight_norm
        if function not in FUSED:
            return function(*args, **kwargs or {})
        # cuDNN's recurrent layers have no second derivative. Its convolutions do.
        # `cudnn.flags` would reset the caller's other settings too.
        enabled = torch.backends.cudnn.enabled
        torch.backends.cudnn.enabled = False
        try:
            return function(*args, **kwargs or {})
        finally:
            torch.backends.cudnn.enabled = enabled


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    """The fused kernel treats ‖v‖ as a constant in second derivatives."""
    return v * (g / torch.norm_except_dim(v, 2, dim))
