"""What a user has told a task, kept so that each copy can be told the same."""

from collections.abc import Callable, Iterable
from typing import Any

from shsodm_garage.envs.copying import Frozen, Shared
from shsodm_garage.envs.survey import Key, layers

DELETED = ...  # As the value of an assignment.


class Call(Shared):
    """A function of a task, with its variables as they are now."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = Frozen(function)

    def __call__(self, task: Any) -> Any:
        return self._function.load()(task)


class Assignment(Shared):
    """A new value for one attribute. Where it refers to `task`, each copy puts itself."""

    def __init__(self, task: Any, key: Key, value: Any) -> None:
        self.key = key
        self._value = Frozen(value, {id(layer): depth for depth, layer in enumerate(layers(task))})

    def __call__(self, task: Any) -> None:
        chain, (depth, name) = layers(task), self.key
        if (value := self._value.load(dict(enumerate(chain)))) is DELETED:
            vars(chain[depth]).pop(name, None)
        else:
            setattr(chain[depth], name, value)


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
                break  # A call may read any value.
            if older.key == change.key:
                del self._changes[serial]
        self._changes[self.count] = change
        self.count += 1

    def since(self, count: int) -> list[Change]:
        """The changes after the first `count`."""
        return [change for serial, change in self._changes.items() if serial >= count]
