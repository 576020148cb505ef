"""Changes that a user makes to a task, noticed so that they can be made to every slot."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import mujoco
import numpy as np

from shsodm_garage.envs.contract import TaskError, name_of
from shsodm_garage.envs.copying import Shared, Snapshot, can_copy, copy_model
from shsodm_garage.envs.survey import Survey, layers

Key = tuple[int, str]  # A layer's depth, and the name of one of its attributes.
SCALARS = (bool, int, float, str, bytes, np.generic, type(None))
# Gymnasium's own records, and what it keeps for drawing.
BOOKKEEPING = (
    *("_np_random", "_ezpickle", "_cached_spec", "_saved_kwargs", "_elapsed_steps", "_has_reset"),
    *("checked_", "mujoco_renderer"),
)
ADVICE = "Make the change with env.apply(lambda task: ...), which runs in every slot"


def attributes(task: Any) -> Iterator[tuple[Key, Any]]:
    for depth, layer in enumerate(layers(task)):
        for name, value in list(getattr(layer, "__dict__", {}).items()):
            if name != "spec" and not name.startswith(BOOKKEEPING):
                yield (depth, name), value


def _anchors(task: Any) -> dict[Key, Any]:
    """What an edited value may refer to, and each slot has its own of."""
    held = {key: value for key, value in attributes(task) if not isinstance(value, SCALARS)}
    return held | {(depth, ""): layer for depth, layer in enumerate(layers(task))}


class Watch:
    """Tells which of a task's attributes have changed since it last looked."""

    def __init__(self, task: Any) -> None:
        self._task = task
        self._seen = self._read()

    def look(self) -> dict[Key, bool]:
        """For each attribute that changed, whether it did so in place."""
        before, self._seen = self._seen, self._read()
        changed = dict.fromkeys(before.keys() ^ self._seen.keys(), False)
        for key in before.keys() & self._seen.keys():
            (old, old_mark), (new, new_mark) = before[key], self._seen[key]
            if old_mark != new_mark or not (old is new or isinstance(new, SCALARS)):
                changed[key] = old is new
        return changed

    def _read(self) -> dict[Key, tuple[Any, Any]]:
        stops = {id(layer) for layer in layers(self._task)}
        return {
            key: (
                value,
                repr(value) if isinstance(value, SCALARS) else Survey(value, (), stops).checksum,
            )
            for key, value in attributes(self._task)
        }


class Edit(Shared):
    """New values for some attributes. Calling it gives them to another task of the same make."""

    def __init__(self, task: Any, changed: dict[Key, bool], is_strict: bool) -> None:
        now = dict(attributes(task))
        self.keys, self._removed = frozenset(changed), changed.keys() - now.keys()
        values = {key: now[key] for key in sorted(changed.keys() & now.keys())}
        self._in_place = {key for key, in_place in changed.items() if in_place}
        edited = {id(value) for key, value in values.items() if key in self._in_place}
        anchors = {
            id(value): key
            for key, value in _anchors(task).items()
            if key not in values and id(value) not in edited
        }
        self._lost = [key for key, value in values.items() if not can_copy(value, anchors)]
        self._is_strict = is_strict and any(key not in self._in_place for key in self._lost)
        kept = {key: value for key, value in values.items() if key not in self._lost}
        # A view is copied alone, since it is written through the slot's own view.
        arrays = [key for key in self._in_place if isinstance(kept.get(key), np.ndarray)]
        self._values = Snapshot(kept | {key: kept[key].copy() for key in arrays}, anchors)
        self._originals = _Originals({key: kept[key] for key in self._in_place & kept.keys()})

    def __call__(self, task: Any) -> None:
        chain = layers(task)
        if self._lost:
            message = (
                f"{name_of(task)}.{self._lost[0][1]} has changed and cannot be copied. {ADVICE}"
            )
            if self._is_strict:
                raise TaskError(message)
            warnings.warn(message, stacklevel=1)  # The task's own thread may have changed it.
        for depth, name in self._removed:
            vars(chain[depth]).pop(name, None)
        for key, value in self._values.load(_anchors(task)).items():
            held, name = vars(chain[key[0]]), key[1]
            old = held.get(name) if key in self._in_place else None
            if old is not None and old is self._originals.get(key):
                continue  # The factory gave every slot this very object.
            if isinstance(old, mujoco.MjModel):
                copy_model(value, old)
            elif isinstance(old, np.ndarray) and old.shape == value.shape and old.flags.writeable:
                old[...] = value
            else:
                held[name] = value


class _Originals(dict[Key, Any]):
    """Objects that mean something in this process alone, and so are pickled as nothing."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()


class Call(Shared):
    """A function of a task, with its variables as they are now."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = Snapshot(function)

    def __call__(self, task: Any) -> Any:
        return self._function.load()(task)


Change = Edit | Call
Changes = list[list[Change]]  # For each GymnasiumEnv inside an environment.


class Journal:
    """Changes in order, less the edits that later ones have made pointless."""

    def __init__(self, changes: Iterable[Change] = ()) -> None:
        self._changes = dict(enumerate(changes))
        self.count = len(self._changes)

    def add(self, change: Change) -> None:
        for serial, older in reversed(list(self._changes.items())):
            if isinstance(change, Call) or isinstance(older, Call):  # A call may read any value.
                break
            if older.keys <= change.keys:
                del self._changes[serial]
        self._changes[self.count] = change
        self.count += 1

    def since(self, count: int) -> list[Change]:
        return [change for serial, change in self._changes.items() if serial >= count]
