"""Environments and samplers in the pickles of earlier releases."""

from collections.abc import Iterable
from contextlib import closing
from functools import partial
from typing import Any

import mujoco
import numpy as np

from shsodm_garage.envs.changes import Change
from shsodm_garage.envs.copying import Frozen, array_fields
from shsodm_garage.envs.makers import FromInstance
from shsodm_garage.envs.survey import Key, attributes, layers
from shsodm_garage.envs.wrappers import read_moments
from shsodm_garage.store.migrate.snapshots import State
from shsodm_garage.store.migrate.unpickler import CONVERT, MOVED, REPLACED, Unpickler

NOW_IN_ENVS = ("copying", "environment", "infos", "old_gym", "spaces")


class _Snapshot(State):
    """Format 2's `Frozen`, whose bytes name classes where they then were."""

    def load(self, anchors: dict[Any, object] | None = None) -> Any:
        return Unpickler(self["_bytes"], self["_shared"] | (anchors or {})).load()


class _Assignment:
    """Format 3 recorded an assignment to the task as it was made."""


def _unpack(kind: type, pickled: bytes) -> object:
    """A snapshot or an edit as a plain dict, and anything else as today's."""
    state = Unpickler(pickled).load()
    if issubclass(kind, dict):
        return kind(state)
    if kind is _Assignment:
        return Change(partial(_assign, state["key"], state["_value"]))
    if "_kwargs" in state:
        state = {"_wrappers": []} | state | {"_kwargs": _refrozen(state["_kwargs"])}
    shared: object = object.__new__(kind)
    vars(shared).update(_refrozen(state))
    return shared


def _refrozen(values: State) -> State:
    return {k: Frozen(v.load()) if isinstance(v, _Snapshot) else v for k, v in values.items()}


def _environment(state: State) -> State:
    if isinstance(state["task"], bytes):  # Format 1 kept a task beside a MuJoCo task's settings.
        task, settings = Unpickler(state["task"]).load()
        core = len(layers(task)) - 1
        _put({(core, name): x for name, x in settings.items()}, {(core, "model")}, (), task)
        state["task"] = FromInstance(task), []
    if len(state["task"]) == 3:  # Format 3 has the moments already.
        return state
    maker, changes = state["task"]
    with closing(maker()) as task:
        for index, change in enumerate(changes):
            if isinstance(change, dict):  # An edit, whose values may refer to the task's own parts.
                anchors = dict(attributes(task)) | {(i, ""): x for i, x in enumerate(layers(task))}
                values = change["_values"].load(anchors)
                edit = partial(_put, values, change["_in_place"], change["_removed"])
                changes[index] = Change(edit)
            changes[index](task)
        moments = read_moments(task)
    flat = {"_flat_space": state["_spec"].observation_space}
    return flat | state | {"task": (maker, changes, moments)}


# Converted pickles call these two by name.


def _assign(key: Key, frozen: Frozen, task: object) -> None:
    """The value may refer to a layer, to an attribute, or to a member of a list or a dict there."""
    parts: dict[object, object] = dict(enumerate(layers(task)))
    for place, part in attributes(task):
        parts[place] = part
        members = dict(enumerate(part)) if isinstance(part, list) else part
        if isinstance(members, dict):
            parts |= {(place, name): member for name, member in members.items()}
    depth, name = key
    value = frozen.load(parts)
    if value is ...:  # A deletion.
        vars(parts[depth]).pop(name, None)
    else:
        setattr(parts[depth], name, value)


def _put(values: dict[Key, Any], in_place: set[Key], removed: Iterable[Key], task: object) -> None:
    held = [vars(layer) for layer in layers(task)]
    for depth, name in removed:
        held[depth].pop(name, None)
    for (depth, name), value in values.items():
        old = held[depth].get(name) if (depth, name) in in_place else None
        if isinstance(old, mujoco.MjModel):  # The task's data and renderer point at it.
            for part, into in ((value, old), (value.opt, old.opt), (value.stat, old.stat)):
                for field, array in array_fields(into):
                    if array.flags.writeable:
                        array[...] = getattr(part, field)
                for field in dir(into) if into is not old else ():
                    if isinstance(getattr(into, field), int | float):
                        setattr(into, field, getattr(part, field))
        elif isinstance(old, np.ndarray) and old.shape == value.shape and old.flags.writeable:
            old[...] = value
        else:
            held[depth][name] = value


MOVED |= {
    "sampling.edits": "envs.changes",
    "sampling.source": "envs.makers",
    **{f"sampling.{x}": f"envs.{x}" for x in NOW_IN_ENVS},
}
REPLACED |= {
    "_unpack": _unpack,
    "Assignment": _Assignment,
    "Call": Change,
    "Edit": dict,
    "Snapshot": _Snapshot,
}
CONVERT |= {
    "GymnasiumEnv": _environment,
    "ActionMap": lambda state: {name.lstrip("_"): value for name, value in state.items()},
    "BatchedSampler": lambda state: {"_episodes": 0, "_drawn": None, "_original": None} | state,
}
