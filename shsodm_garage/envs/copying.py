"""Copies that behave as their originals do, which plain pickling does not promise."""

import inspect
import io
import pickle
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import cloudpickle
import mujoco
import numpy as np
import torch
from numpy.lib.array_utils import byte_bounds

from shsodm_garage.envs.survey import find, is_ezpickle


class Shared:
    """Never changes, so copies share it. It may hold lambdas and still be pickled."""

    def __deepcopy__(self, memo: dict[int, object]) -> "Shared":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return _unpack, (type(self), cloudpickle.dumps(vars(self)))


def _unpack(kind: type, pickled: bytes) -> object:
    shared: object = object.__new__(kind)
    vars(shared).update(pickle.loads(pickled))
    return shared


class Frozen(Shared):
    """A value as it is now, to be loaded any number of times.

    Views of an array stay views, MuJoCo's arrays included. An `EzPickle` task keeps its attributes,
    where pickling would call its constructor again.

    Args:
        value: What to copy.
        anchors: By id, a key for each object that is not to be copied. `load` is given what stands
            in its place.
    """

    def __init__(self, value: object, anchors: Mapping[int, object] | None = None) -> None:
        file = io.BytesIO()
        pickler = _Pickler(file, value, anchors or {})
        pickler.dump(value)
        pickler.check_memory()
        self._bytes = file.getvalue()
        self._shared = pickler.shared

    def load(self, anchors: Mapping[Any, object] | None = None) -> Any:
        known = {**self._shared, **(anchors or {})}

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: object) -> object:
                return known[key]

        return Unpickler(io.BytesIO(self._bytes)).load()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, value: object, anchors: Mapping[int, object]) -> None:
        super().__init__(file, 4)
        self._value = value
        self._anchors = anchors
        self._blocks: list[tuple[int, int, object]] = []  # Stretches of memory that were copied.
        self.shared: dict[int, object] = {}

    def persistent_id(self, value: object) -> object:
        # cloudpickle would overwrite a script's own class with a copy that has other globals.
        if isinstance(value, type | Shared):
            self.shared[id(value)] = value
            return id(value)
        return self._anchors.get(id(value))

    def reducer_override(self, value: object) -> Any:
        if type(value) is np.ndarray and value.size:
            return self._array(value)
        if type(value) is torch.Tensor and (storage := value.untyped_storage()).nbytes():
            self._blocks.append((storage.data_ptr(), storage.data_ptr() + storage.nbytes(), value))
        if type(value).__name__ == "MujocoRenderer":  # Its windows stay with the original.
            return _blank, (type(value),), {**vars(value), "_viewers": {}, "viewer": None}
        if is_ezpickle(value):
            return self._ezpickle(value)
        return super().reducer_override(value)

    def check_memory(self) -> None:
        spans = sorted(block[:2] for block in self._blocks)
        if any(start < end for (_, end), (start, _) in pairwise(spans)):
            raise pickle.PicklingError("it has views of one buffer that a copy would separate")

    def _array(self, array: np.ndarray) -> object:
        whole = link = array
        while (link := getattr(link, "base", None)) is not None:  # type: ignore[assignment]
            whole = link if type(link) is np.ndarray else whole
        low, high = byte_bounds(array)
        layout = (array.shape, array.dtype, array.strides, array.flags.writeable)
        if not whole.flags.owndata:
            for owner, name, field in self._mujoco_fields:
                if field.ctypes.data <= low and high <= field.ctypes.data + field.nbytes:
                    offset = array.ctypes.data - field.ctypes.data
                    return _field_view, (owner, name, offset, *layout)
        if whole is not array and whole.flags.forc and not whole.dtype.hasobject:
            return _view, (whole, array.ctypes.data - whole.ctypes.data, *layout)
        self._blocks.append((low, high, array))
        return NotImplemented

    @cached_property
    def _mujoco_fields(self) -> list[tuple[object, str, np.ndarray]]:
        owners = find(self._value, (mujoco.MjData, mujoco.MjModel))
        return [(owner, *field) for owner in owners for field in array_fields(owner)]

    def _ezpickle(self, task: Any) -> object:
        state = dict(vars(task))
        anchors = {**self._anchors, id(task): "task"}
        lost = [name for name, value in state.items() if not can_copy(value, anchors)]
        if not lost:
            return _blank, (type(task),), state, None, None, _fill
        # Only the constructor can make these again, as with Box2D's world.
        if not _records_its_arguments(type(task)):
            raise pickle.PicklingError(f"{lost[0]} needs arguments that EzPickle was not given")
        arguments = (type(task), task._ezpickle_args, task._ezpickle_kwargs)
        kept = {name: value for name, value in state.items() if name not in lost}
        return _construct, arguments, kept, None, None, _fill


def can_copy(value: object, anchors: Mapping[int, object]) -> bool:
    try:
        Frozen(value, anchors)
    except Exception:  # Each library refuses with an error of its own.
        return False
    return True


def array_fields(owner: object) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays of an MjModel or an MjData."""
    for name in dir(owner):
        if not name.startswith("_") and isinstance(value := getattr(owner, name), np.ndarray):
            yield name, value


def _records_its_arguments(kind: type) -> bool:
    for parent in kind.__mro__:
        if code := getattr(vars(parent).get("__init__"), "__code__", None):
            if "EzPickle" in code.co_names or parent.__name__ == "EzPickle":
                return True
            if len(inspect.getargs(code).args) > 1:
                return False
    return False


def _view(
    whole: np.ndarray,
    offset: int,
    shape: Sequence[int],
    dtype: np.dtype,
    strides: Sequence[int],
    writeable: bool,
) -> np.ndarray:
    view = np.ndarray(shape, dtype, whole.ravel("K"), offset, strides)
    view.flags.writeable &= writeable
    return view


def _field_view(owner: object, name: str, *layout: Any) -> np.ndarray:
    return _view(getattr(owner, name), *layout)


def _blank(kind: type) -> object:
    return object.__new__(kind)


def _construct(kind: type, arguments: tuple[object, ...], keywords: dict[str, object]) -> object:
    return kind(*arguments, **keywords)


def _fill(task: object, state: dict[str, object]) -> None:
    vars(task).update(state)
