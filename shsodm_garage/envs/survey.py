"""What a task holds: its layers, and a checksum of each thing in them."""

import pickle
import types
import zlib
from collections.abc import Collection
from typing import Any

import mujoco
import numpy as np
import torch

from shsodm_garage.envs.streams import GENERATORS


def layers(task: Any) -> list[Any]:
    """A task's wrappers from the outside in, and then the task itself."""
    found = [task]
    while hasattr(inner := getattr(found[-1], "__dict__", {}).get("env"), "step"):
        if any(inner is layer for layer in found):
            break
        found.append(inner)
    return found


def is_ezpickle(value: Any) -> bool:
    """Whether pickling keeps only the constructor's arguments, in Gymnasium or in the old gym."""
    getter = getattr(type(value), "__getstate__", None)
    return getattr(getter, "__qualname__", "") == "EzPickle.__getstate__"


class Survey(pickle.Pickler):
    """Visits all that pickling `value` would, and passes over what cannot be pickled.

    Args:
        value: Anything.
        kinds: Objects of these types are collected, and not entered.
        stops: The ids of other objects not to enter.

    Attributes:
        checksum: Changes when `value` does, but not when it has only drawn random numbers.
        found: The objects of `kinds`, each once, in a fixed order.
    """

    def __init__(self, value: Any, kinds: tuple[type, ...] = (), stops: Collection[int] = ()):
        super().__init__(self, 5, buffer_callback=lambda buffer: self.write(buffer.raw()))
        self.checksum, self._kinds, self._stops = 0, kinds, stops
        self.found: list[Any] = []
        try:
            self.dump(value)
        except (RecursionError, pickle.PicklingError):  # What was visited until then still counts.
            self.write(b"cut short")

    def write(self, data: Any) -> None:
        self.checksum = zlib.crc32(data, self.checksum)

    def reducer_override(self, value: Any) -> Any:
        if value is list:
            return NotImplemented
        # As a list that is filled later, so that a cycle ends at the pickler's memo.
        return list, (), None, iter(self._contents(value))

    def _contents(self, value: Any) -> list[Any]:
        if isinstance(value, self._kinds):
            self.found.append(value)
        if id(value) in self._stops or isinstance(
            value, (*self._kinds, *GENERATORS, mujoco.MjData)
        ):
            return []
        if isinstance(value, type | types.ModuleType):
            return [value.__name__]
        if isinstance(value, types.FunctionType):
            return _captured(value)
        if isinstance(value, np.ndarray) and not value.flags.writeable and value.base is None:
            return [value.shape]  # So that a large constant table is not read every time.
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
