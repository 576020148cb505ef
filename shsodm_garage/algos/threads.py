"""The settings under which small networks compute fastest, for as long as training lasts."""

from collections.abc import Iterator
from contextlib import contextmanager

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
