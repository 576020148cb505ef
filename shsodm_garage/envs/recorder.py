"""The user's own task, which writes each assignment to it in a journal as it is made.

Nothing is inferred. Python announces an assignment, so that one reaches every copy. It does not
announce a change in place, such as `task.table[0] = 1`, so a checksum serves to refuse it.
"""

import inspect
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache, partial
from typing import Any
from weakref import WeakValueDictionary

from shsodm_garage.envs.changes import DELETED, Assignment, Call, Change, Journal
from shsodm_garage.envs.contract import TaskError, name_of
from shsodm_garage.envs.survey import SCALARS, Key, attributes, checksum, layers
from shsodm_garage.envs.wrappers import OUTPUTS, has_moments

PLAYS = ("reset", "step", "render", "close")  # What a task does to itself here is no edit.
SMALL = 2**16  # Bytes. A larger value is checked only once the user has read it from the task.

_RECORDERS: "WeakValueDictionary[int, Recorder]" = WeakValueDictionary()  # By each layer's id.


class Recorder:
    """Follows one task.

    Attributes:
        maker: Builds the task as it first was. None for an instance, which is copied as it is.
        journal: What has been done to it since.
    """

    def __init__(
        self, task: Any, maker: Callable[[], Any] | None, changes: Iterable[Change] = ()
    ) -> None:
        self.maker, self.journal = maker, Journal(changes)
        self._layers = layers(task)
        self._kinds = []  # Each layer, with its own class and the one that announces.
        for layer in self._layers:
            with suppress(Exception):  # A class may allow no subclass. Assignments are refused.
                kinds = layer.__class__, _announcing(layer.__class__)
                object.__setattr__(layer, "__class__", kinds[0])
                self._kinds.append((layer, kinds))
        self._users, self._reads, self._is_refusing = {threading.get_ident()}, 0, False
        self._read: set[Key] = set()  # By the user.
        self._large: set[Key] = set()  # Of those, the ones that are too slow to check at each step.
        self._own: set[Key] = set()  # Used by a thread of the task's, as for a sensor.
        self._unsent: set[Key] = set()
        self._shared: dict[Key, bool] = {}  # Whether every copy has the very same object.
        _RECORDERS.update(dict.fromkeys(map(id, self._layers), self))
        self.accept()
        self._listen(True)

    def follows(self, task: Any) -> bool:
        """False once a wrapper is added or taken away, or another recorder has the task."""
        chain = list(map(id, layers(task)))
        return chain == list(map(id, self._layers)) and _RECORDERS.get(chain[-1]) is self

    def stop(self) -> None:
        """Leave the task as it was given."""
        self._listen(False)

    def apply(self, function: Change) -> None:
        """Call `function` on the task, and put it in the journal."""
        try:
            call = Call(function)
        except Exception as error:
            raise TaskError(f"the function cannot be sent to every copy: {error}") from error
        self.compare()
        before = self._checksums(None)
        with self.aside():
            function(self._layers[0])
        self.accept()
        try:
            changed = {key for key, _ in before.items() - self._sums.items()}
            if self.maker and (self._is_refusing or any(self._may_share(x) for x in changed)):
                self._rehearse(call)
            elif self._is_refusing:  # This is the change again, made as the error asked.
                self._unsent.clear()
        finally:
            self.accept()
        self.journal.add(call)
        self._is_refusing &= bool(self._unsent)

    def _rehearse(self, call: Call) -> None:
        """Try `call` on a new copy, to see which refused changes it makes there."""
        with self._twin() as twin:
            before = {key: checksum(value, layers(twin)) for key, value in attributes(twin)}
            call(twin)
            now = {key: checksum(value, layers(twin)) for key, value in attributes(twin)}
        changed = {key for key, _ in before.items() - now.items()}
        if again := [key for key in changed if self._shared.get(key)]:
            raise TaskError(
                f"every copy shares {name_of(twin)}.{min(again)[1]}, so each would change it once "
                "more: change that object itself, or give env.apply a function that sets its value"
            )
        self._unsent = {key for key in self._unsent - changed if not self._shared.get(key)}

    def check(self, is_first: bool, is_here: bool = True) -> None:
        """Refuse a change that the copies lack.

        Args:
            is_first: The copies are yet to be made.
            is_here: They are in this process, where they may share an object with the task.
        """
        self._users.add(threading.get_ident())
        self.compare()
        if is_first and not self.maker:
            self._unsent.clear()
        elif self.maker and (is_first or is_here):
            if self._unsent - self._shared.keys():
                with self._twin():
                    self.accept()  # To build it may have changed what is shared.
            self._unsent = {key for key in self._unsent if not self._shared.get(key)}
        self._is_refusing = bool(self._unsent)
        if self._unsent:
            raise TaskError(
                f"{name_of(self._layers[0])}.{min(self._unsent)[1]} was changed in place, or to a "
                "value that cannot be copied, so the copies that are sampled lack the change. Make "
                "it with env.apply(lambda task: ...), which runs on every copy"
            )

    @contextmanager
    def _twin(self) -> Iterator[Any]:
        """A new copy, which shows what the copies share with the task."""
        assert self.maker
        with closing(self.maker()) as twin:
            for change in self.journal.since(0):
                change(twin)
            theirs, ours = dict(attributes(twin)), attributes(self._layers[0])
            self._shared = {key: _same(value, theirs.get(key)) for key, value in ours}
            yield twin

    def _may_share(self, key: Key) -> bool:
        is_scalar = isinstance(vars(self._layers[key[0]]).get(key[1]), SCALARS)
        return not is_scalar and self._shared.get(key, True)

    def accept(self, keys: set[Key] | None = None) -> None:
        """Take the task as it is, from now on comparing `keys` alone if they are given."""
        self._sums = self._checksums(keys) if keys is None or keys else {}

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Record nothing."""
        self._listen(False)
        try:
            yield
        finally:
            self._listen(True)

    def _listen(self, is_on: bool) -> None:
        for layer, kinds in self._kinds:
            object.__setattr__(layer, "__class__", kinds[is_on])

    def _checksums(self, keys: Iterable[Key] | None) -> dict[Key, int]:
        values = dict(attributes(self._layers[0]))
        return {
            key: self._checksum(values[key], math.inf if key in self._read else SMALL)
            for key in values.keys() & (values if keys is None else keys)
            if key[1] not in OUTPUTS and not has_moments(values[key])
        }

    def _checksum(self, value: Any, limit: float) -> int:
        model = vars(self._layers[-1]).get("model")  # Checked once, and not again inside `data`.
        return checksum(value, self._layers + [model] * (value is not model), limit)

    def compare(self) -> None:
        """Note what has changed in place."""
        if self._sums:
            before, self._sums = self._sums, self._checksums(self._sums)
            self._unsent |= {key for key, _ in before.items() - self._sums.items()} - self._own

    def _key(self, layer: Any, name: str) -> Key | None:
        """None on a thread of the task's own."""
        key = next(depth for depth, each in enumerate(self._layers) if each is layer), name
        if threading.get_ident() in self._users:
            return key
        self._own.add(key)
        return None

    def on_get(self, layer: Any, name: str, kind: Any) -> Any:
        """`getattr`."""
        if (key := self._key(layer, name)) is None:
            return kind.__getattribute__(layer, name)
        if name in (*PLAYS, "__reduce_ex__") and hasattr(kind, name):
            return partial(_call, layer, name)
        self._reads += 1
        try:
            value = kind.__getattribute__(layer, name)
        finally:
            self._reads -= 1
        is_checked = key in self._read and key in self._sums
        if name != "__dict__" and name in vars(layer) and not is_checked:
            if key in self._sums and self._checksums([key]) != {key: self._sums[key]}:
                self._unsent.add(key)
            self._read.add(key)
            self._sums |= self._checksums([key])
            if self._sums.get(key) != self._checksum(value, SMALL):
                self._large.add(key)
        return value

    def on_set(self, layer: Any, name: str, value: Any, kind: Any) -> None:
        """`setattr` or `delattr`."""
        write = partial(kind.__setattr__, layer, name, value)
        write = partial(kind.__delattr__, layer, name) if value is DELETED else write
        if (key := self._key(layer, name)) is None:
            return write()
        self._sums.pop(key, None)
        if has_setter := hasattr(kind, name):  # Which may change anything else.
            self.compare()
        with self.aside():
            write()
        self._sums |= self._checksums([key, *(self._sums if has_setter else ())])
        if not self._reads:  # A property may keep its result.
            try:
                self.journal.add(Assignment(self._layers[0], key, value, has_setter))
                self._unsent.discard(key)
                self._shared[key] = False
            except Exception:  # Each library refuses to be pickled with an error of its own.
                self._unsent.add(key)
        return None

    def on_call(self, layer: Any, name: str, *arguments: Any, **keywords: Any) -> Any:
        """One of the task's own methods, with the task as it was given."""
        self.compare()
        self._listen(False)
        try:
            return getattr(layer, name)(*arguments, **keywords)
        finally:
            self._listen(True)
            if name in PLAYS:  # To read everything after each step would be too slow.
                self.accept(self._read - self._large if name == "step" else self._read)


def _same(one: Any, other: Any) -> bool:
    """A method is made anew each time that it is read, and equals those of the same object."""
    is_same = one is other or (inspect.isroutine(one) and one == other)
    return is_same and not isinstance(one, SCALARS)


def _call(layer: Any, name: str, /, *arguments: Any, **keywords: Any) -> Any:
    if recorder := _RECORDERS.get(id(layer)):
        return recorder.on_call(layer, name, *arguments, **keywords)
    return getattr(layer, name)(*arguments, **keywords)


@cache
def _announcing(kind: Any) -> type:
    """A subclass that passes for `kind`. An object leaves it once its recorder is gone."""

    def get(layer: Any, name: str) -> Any:
        if name == "__class__":
            return kind
        if recorder := _RECORDERS.get(id(layer)):
            return recorder.on_get(layer, name, kind)
        object.__setattr__(layer, "__class__", kind)
        return getattr(layer, name)

    def put(layer: Any, name: str, value: Any = DELETED) -> None:
        if recorder := _RECORDERS.get(id(layer)):
            return recorder.on_set(layer, name, value, kind)
        object.__setattr__(layer, "__class__", kind)
        return delattr(layer, name) if value is DELETED else setattr(layer, name, value)

    names = {name: getattr(kind, name) for name in ("__module__", "__qualname__", "__doc__")}
    hooks = {"__getattribute__": get, "__setattr__": put, "__delattr__": put, "__slots__": ()}
    return type(kind)(kind.__name__, (kind,), names | hooks)
