"""A run borrows the process's global state, and gives it back as it found it."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from dowel import Logger, TabularInput, logger, tabular
from garage.experiment import deterministic
from torch import cuda
from torch.backends import cudnn

from shsodm_garage.algos.numerics import full_precision, one_thread
from shsodm_garage.store.snapshot import random_state, set_random_state


def set_seed(seed: int) -> None:
    """garage's, without its warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Enabeling deterministic mode")
        deterministic.set_seed(seed)


@contextmanager
def own_random_streams() -> Iterator[None]:
    """Undo every draw, and all that garage's `set_seed` sets."""
    state = random_state()
    seed = deterministic.seed_
    flags = cudnn.deterministic, cudnn.benchmark
    gpu_states = cuda.get_rng_state_all() if cuda.is_initialized() else []
    try:
        yield
    finally:
        set_random_state(state)
        cuda.manual_seed_all(torch.initial_seed())  # Until CUDA starts, it holds a seed alone.
        cuda.set_rng_state_all(gpu_states)
        deterministic.seed_ = seed
        cudnn.deterministic, cudnn.benchmark = flags


@contextmanager
def own_log() -> Iterator[None]:
    """dowel's logger and table, empty. They are singletons with no way to set them aside."""
    states = [(vars(shared), dict(vars(shared))) for shared in (logger, tabular)]
    vars(logger).update(vars(Logger()))
    vars(tabular).update(vars(TabularInput()))
    try:
        yield
    finally:
        for attributes, before in states:
            attributes.update(before)


@contextmanager
def borrowed_process() -> Iterator[None]:
    """The same conditions for every run, whatever its caller has set."""
    with ExitStack() as stack:
        for part in (
            one_thread(),
            full_precision(),
            own_random_streams(),
            own_log(),
            torch.enable_grad(),
        ):
            stack.enter_context(part)
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        yield
