"""What a task holds: its layers, their attributes, and all that those hold in turn."""

import pickle
import types
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import mujoco
import numpy as np
import torch
from gymnasium import Space

from shsodm_garage.envs.streams import GENERATORS

GYMNASIUMS_CACHES = ("_cached_spec", "_np_random", "_np_random_seed", "low_repr", "high_repr")
Key = tuple[int, str]  # A layer's depth, and the name of one of its attributes.


def layers(task: object) -> list[Any]:
    """A task's wrappers from the outside in, and then the task itself.

    A layer's `env` is the next layer only if it is a task. SimPy's simulator has that name too.
    """
    found = [task]
    while True:
        inner = vars(found[-1]).get("env")
        has_actions = hasattr(getattr(inner, "action_space", None), "shape")
        if not (has_actions and hasattr(inner, "step")) or id(inner) in map(id, found):
            return found
        found.append(inner)


def attributes(task: object) -> Iterator[tuple[Key, Any]]:
    """Those of every layer."""
    for depth, layer in enumerate(layers(task)):
        for name, value in list(vars(layer).items()):
            yield (depth, name), value


def is_cached(owner: object, name: str) -> bool:
    """Whether merely reading the attribute makes it."""
    return name in GYMNASIUMS_CACHES or isinstance(
        getattr(type(owner), name, None), cached_property
    )


def is_ezpickle(value: object) -> bool:
    """Whether pickling keeps only the constructor's arguments, in Gymnasium or in the old gym."""
    getter = getattr(type(value), "__getstate__", None)
    return getattr(getter, "__qualname__", "") == "EzPickle.__getstate__"


def find(value: object, kinds: tuple[type, ...], stops: Iterable[object] = ()) -> list[Any]:
    """The objects of `kinds` that `value` holds, in a fixed order. `stops` are not entered."""
    return _Visitor(value, kinds, stops).found


def checksum(value: object, stops: Iterable[object] = ()) -> int:
    """A CRC that changes when `value` does, but not when it only draws random numbers."""
    if isinstance(value, int | float | str | None):
        return zlib.crc32(ascii(value).encode())
    return _Visitor(value, (), stops).checksum


class _Visitor(pickle.Pickler):
    """Visits all that pickling would, and passes over what cannot be pickled."""

    def __init__(self, value: object, kinds: tuple[type, ...], stops: Iterable[object]) -> None:
        super().__init__(self, 5, buffer_callback=lambda buffer: self.write(buffer.raw()))
        self.checksum = 0
        self.found: list[object] = []
        self._kinds = kinds
        self._stops = set(map(id, stops))
        with suppress(RuntimeError, pickle.PicklingError):  # What was visited still counts.
            self.dump(value)

    def write(self, data: bytes | memoryview) -> None:
        self.checksum = zlib.crc32(data, self.checksum)

    def reducer_override(self, value: object) -> Any:
        if value is list:
            return NotImplemented
        # As a list that is filled later, so that a cycle ends at the pickler's memo.
        return list, (), None, iter(self._contents(value))

    def _contents(self, value: Any) -> list[object]:
        if isinstance(value, self._kinds):
            self.found.append(value)
        # A mapped file may be far larger than memory, and every copy sees it alike.
        if id(value) in self._stops or isinstance(value, (*self._kinds, *GENERATORS, np.memmap)):
            return []
        if isinstance(value, mujoco.MjData):  # The rest of it is an episode's state.
            return [value.model]
        if isinstance(value, type | types.ModuleType):
            return [value.__name__]
        if isinstance(value, types.FunctionType):
            return _captured(value)
        is_array = isinstance(value, np.ndarray | torch.Tensor) and value.dtype != object
        if self._kinds and (is_array or isinstance(value, mujoco.MjModel)):
            return []  # Numbers hold no object to find.
        if isinstance(value, Space) and not self._kinds:
            return [part for name, part in vars(value).items() if not is_cached(value, name)]
        if isinstance(value, mujoco.MjModel):
            saved = np.zeros(mujoco.mj_sizeModel(value), np.uint8)
            mujoco.mj_saveModel(value, None, saved)
            return [zlib.crc32(saved.data)]
        if is_ezpickle(value):
            return [vars(value)]
        try:
            if isinstance(value, torch.Tensor):
                return [value.detach().cpu().numpy()]
            parts = value.__reduce_ex__(5)
            if isinstance(parts, str):
                return [parts]
            return [*parts[1:3], *(list(items) for items in parts[3:5] if items is not None)]
        except Exception:  # A lock, a socket or a simulator's handle.
            return [type(value).__name__, getattr(value, "__dict__", None)]


def _captured(function: types.FunctionType) -> list[object]:
    """The variables that a copy of this function would take with it."""
    values: list[object] = [function.__qualname__, function.__defaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # Not yet assigned.
            values.append(cell.cell_contents)
    if function.__module__ == "__main__":
        values += map(function.__globals__.get, function.__code__.co_names)
    return values
