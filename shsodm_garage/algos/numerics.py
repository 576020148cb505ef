"""torch's global settings, as a run needs them whatever its caller has chosen."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import torch
from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """Threads wait for each other on a busy machine, and sum in an order set by their number."""
    # glibc hands large freed blocks back to the kernel and faults them in again, until it has
    # seen a larger one freed. It learns sizes up to 32 MiB.
    np.empty(31 * 2**20, np.uint8)
    threads = torch.get_num_threads()
    try:
        with threadpool_limits(1):
            torch.set_num_threads(1)
            yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def full_precision() -> Iterator[None]:
    """Products in true float32, and new tensors on the CPU. Lanczos needs symmetric operators."""
    with ExitStack() as stack:
        # From torch 2.9 each backend has a setting of its own, which the common one overwrites.
        for backend in (torch.backends.cuda, torch.backends.mkldnn):
            with suppress(AttributeError):
                stack.callback(
                    setattr, backend.matmul, "fp32_precision", backend.matmul.fp32_precision
                )
        with suppress(RuntimeError):  # If the caller has used those, the common one is undefined.
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.empty(0).device.type != "cpu":  # The context slows every operation.
            stack.enter_context(torch.device("cpu"))
        yield


@contextmanager
def flushing_denormals() -> Iterator[None]:
    """A softmax's far tails are denormal numbers, which many processors are slow to multiply."""
    was_on = not torch.tensor(torch.finfo(torch.float32).tiny, dtype=torch.float32) / 2
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(was_on)
