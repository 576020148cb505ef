"""What a user has told a task, kept so that each copy can be told the same."""

from collections.abc import Callable, Iterable
from typing import Any

from shsodm_garage.envs.copying import Frozen, Shared
from shsodm_garage.envs.survey import SCALARS, Key, attributes, layers

DELETED = ...  # As the value of an assignment.


class Call(Shared):
    """A function of a task, with its variables as they are now."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = Frozen(function)

    def __call__(self, task: Any) -> Any:
        return self._function.load()(task)


class Assignment(Shared):
    """A new value for one attribute. For a part of `task` in it, each copy puts its own."""

    def __init__(self, task: Any, key: Key, value: Any, has_setter: bool) -> None:
        self.key, self.has_setter = key, has_setter
        parts = {} if isinstance(value, SCALARS) else _parts(task, key)
        self._value = Frozen(value, {id(part): place for place, part in parts.items()})
        self._has_parts = bool(parts)

    def __call__(self, task: Any) -> None:
        layer, name = layers(task)[self.key[0]], self.key[1]
        value = self._value.load(_parts(task, self.key) if self._has_parts else {})
        if value is DELETED:
            vars(layer).pop(name, None)
        else:
            setattr(layer, name, value)


def _parts(task: Any, but: Key) -> dict[Any, Any]:
    """Its layers, its other attributes, and the members of those that are lists or dicts."""
    parts: dict[Any, Any] = dict(enumerate(layers(task)))
    for key, value in attributes(task):
        members = dict(enumerate(value)) if isinstance(value, list) else value
        if key != but:
            parts[key] = value
            parts |= {(key, k): x for k, x in members.items()} if isinstance(members, dict) else {}
    return {place: part for place, part in parts.items() if not isinstance(part, (*SCALARS, tuple))}


Change = Callable[[Any], Any]


class Journal:
    """Changes in order, less the assignments that later ones have made pointless."""

    def __init__(self, changes: Iterable[Change] = ()) -> None:
        self._changes = dict(enumerate(changes))
        self.count = len(self._changes)

    def add(self, change: Change) -> None:
        """Put `change` last."""
        for serial, older in reversed(list(self._changes.items())):
            if not (isinstance(change, Assignment) and isinstance(older, Assignment)):
                break
            if change.has_setter or older.has_setter:  # Like a call, that may read any value.
                break
            if older.key == change.key:
                del self._changes[serial]
        self._changes[self.count] = change
        self.count += 1

    def since(self, count: int) -> list[Change]:
        """The changes after the first `count`."""
        return [change for serial, change in self._changes.items() if serial >= count]
