"""Reads a pickle whose classes have since moved, or hold their state in another way."""

import io
import pickle
from collections.abc import Callable
from importlib import import_module
from typing import Any

from shsodm_garage.store.migrate.snapshots import State

PACKAGE = "shsodm_garage."
# `pickled_tasks` and `pickled_algorithms` fill these in.
MOVED: dict[str, str] = {}  # Modules, by their former names within the package.
REPLACED: dict[str, object] = {}  # What stands in for a class or function, by its name.
CONVERT: dict[str, Callable[[State], State]] = {}  # By the name of a class or of its base.


class Gone:
    """Holds the arguments and attributes of an object whose class no longer exists."""

    def __init__(self, *arguments: object) -> None:
        self.arguments = arguments


class Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, anchors: dict[Any, object] | None = None) -> None:
        super().__init__(io.BytesIO(data))
        self._anchors = anchors or {}

    def persistent_load(self, key: object) -> object:
        return self._anchors[key]

    def find_class(self, module: str, name: str) -> object:
        if not module.startswith(PACKAGE):
            return super().find_class(module, name)
        if name in REPLACED:
            return REPLACED[name]
        module = module.removeprefix(PACKAGE)
        if module.startswith(("estimators.replayed.", "estimators.critic.")):
            return Gone
        module = MOVED.get(module, module)
        found = getattr(import_module(PACKAGE + module), name)
        bases = CONVERT.keys() & {base.__name__ for base in getattr(found, "__mro__", ())}
        return _stand_in(found, CONVERT[bases.pop()]) if bases else found


def _stand_in(kind: type, convert: Callable[[State], State]) -> type:
    """A subclass whose objects convert their state, and then become objects of `kind`."""

    def set_state(self: object, state: State) -> None:
        self.__class__ = kind
        getattr(self, "__setstate__", vars(self).update)(convert(state))

    return type(kind.__name__, (kind,), {"__setstate__": set_state})
