"""A user's closure, made safe to call several times in one step."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from shsodm_garage.optim.autograd import Closure


def repeatable(closure: Closure, device: torch.device) -> Closure:
    """Later calls draw the first one's random numbers, and leave running statistics alone.

    So dropout keeps its mask, and batch normalisation does not learn from trial points.
    """
    cuda = [device] if device.type == "cuda" else []
    first: list[Tensor] = []

    @sdpa_kernel(SDPBackend.MATH)  # The fused attention kernels have no second derivative.
    def call() -> Tensor:
        if not first:
            first.extend([torch.get_rng_state(), *map(torch.cuda.get_rng_state, cuda)])
            return closure()
        with torch.random.fork_rng(cuda), _statistics_restored():
            torch.set_rng_state(first[0])
            if cuda:
                torch.cuda.set_rng_state(first[1], device)
            return closure()

    return call


@contextmanager
def _statistics_restored() -> Iterator[None]:
    saved: dict[Tensor, Tensor] = {}

    def save(module: nn.Module, inputs: object) -> None:
        if getattr(module, "track_running_stats", False):
            saved.update({x: x.clone() for x in module.buffers(False) if x not in saved})

    try:
        with nn.modules.module.register_module_forward_pre_hook(save):
            yield
    finally:
        for buffer, values in saved.items():
            buffer.data.copy_(values)
