"""A switch for MuJoCo's built-in profiler.

The Python bindings install a timer that reads the clock around each stage of `mj_step`, which on a
small model is up to a quarter of its time. `set_mjcb_time(None)` puts that timer back instead of
removing it, so we clear the C library's `mjcb_time` ourselves.
"""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import mujoco


def _find_timer() -> ctypes.c_void_p:
    try:
        bindings = ctypes.CDLL(sys.modules[mujoco.mj_step.__module__].__file__)
        return ctypes.c_void_p.in_dll(bindings, "mjcb_time")
    except (OSError, ValueError):  # Windows does not search a library's dependencies.
        return ctypes.c_void_p()


_TIMER = _find_timer()


@contextmanager
def profiler_off() -> Iterator[None]:
    """Step without timing, and then put back whatever timer was there."""
    timer = _TIMER.value
    _TIMER.value = None
    try:
        yield
    finally:
        _TIMER.value = timer
