"""What a task holds: its layers, their attributes, and all that those hold in turn."""

import math
import pickle
import types
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import mujoco
import numpy as np
import torch
from gymnasium import Space

from shsodm_garage.envs.streams import GENERATORS

Key = tuple[int, str]  # A layer's depth, and the name of one of its attributes.
SCALARS = (bool, int, float, str, np.generic, type(None))


def layers(task: Any) -> list[Any]:
    """A task's wrappers from the outside in, and then the task itself."""
    found = [task]
    while hasattr(inner := getattr(found[-1], "__dict__", {}).get("env"), "step"):
        if any(inner is layer for layer in found):
            break
        found.append(inner)
    return found


def attributes(task: Any) -> Iterator[tuple[Key, Any]]:
    """Those of every layer."""
    for depth, layer in enumerate(layers(task)):
        for name, value in list(getattr(layer, "__dict__", {}).items()):
            yield (depth, name), value


def is_ezpickle(value: Any) -> bool:
    """Whether pickling keeps only the constructor's arguments, in Gymnasium or in the old gym."""
    getter = getattr(type(value), "__getstate__", None)
    return getattr(getter, "__qualname__", "") == "EzPickle.__getstate__"


def find(value: Any, kinds: tuple[type, ...], stops: Iterable[Any] = ()) -> list[Any]:
    """The objects of `kinds` that `value` holds, in a fixed order. `stops` are not entered."""
    return _Survey(value, kinds, stops, 0, math.inf).found


def checksum(value: Any, stops: Iterable[Any] = (), limit: float = math.inf) -> int:
    """Changes when `value` does, within `limit` bytes, but not when it only draws numbers."""
    if isinstance(value, SCALARS):
        return hash(repr(value))
    return _Survey(value, (), stops, limit, limit).checksum


class _Survey(pickle.Pickler):
    """Visits all that pickling would, and passes over what cannot be pickled."""

    def __init__(
        self,
        value: Any,
        kinds: tuple[type, ...],
        stops: Iterable[Any],
        largest: float,
        total: float,
    ):
        super().__init__(self, 5, buffer_callback=lambda buffer: self.write(buffer.raw()))
        self.checksum, self._kinds, self._stops = 0, kinds, set(map(id, stops))
        self.found: list[Any] = []
        self._largest, self._left = largest, total  # Bytes of one array, and of everything.
        with suppress(RuntimeError, pickle.PicklingError):  # What was visited still counts.
            self.dump(value)

    def write(self, data: Any) -> None:
        self.checksum, self._left = zlib.crc32(data, self.checksum), self._left - len(data)
        if self._left < 0:
            raise pickle.PicklingError

    def reducer_override(self, value: Any) -> Any:
        if value is list:
            return NotImplemented
        # As a list that is filled later, so that a cycle ends at the pickler's memo.
        return list, (), None, iter(self._contents(value))

    def _contents(self, value: Any) -> list[Any]:
        if isinstance(value, self._kinds):
            self.found.append(value)
        if id(value) in self._stops or isinstance(value, (*self._kinds, *GENERATORS)):
            return []
        if isinstance(value, mujoco.MjData):  # The rest of it is an episode's state.
            return [value.model] if self._largest else []
        if isinstance(value, Space) and self._largest:  # It makes its generator on first use.
            return [part for name, part in vars(value).items() if name != "_np_random"]
        if isinstance(value, type | types.ModuleType):
            return [value.__name__]
        if isinstance(value, types.FunctionType):
            return _captured(value)
        is_array = isinstance(value, np.ndarray | torch.Tensor) and value.dtype != object
        if is_array and value.nbytes > self._largest:
            return []
        if isinstance(value, mujoco.MjModel):
            if (size := mujoco.mj_sizeModel(value)) > self._largest:
                return []
            saved = np.zeros(size, np.uint8)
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


def _captured(function: types.FunctionType) -> list[Any]:
    """The variables that a copy of this function would take with it."""
    values: list[Any] = [function.__qualname__, function.__defaults__]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # Not yet assigned.
            values.append(None)
    if function.__module__ == "__main__":
        values += [function.__globals__.get(name) for name in function.__code__.co_names]
    return values
