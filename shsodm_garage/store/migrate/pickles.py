"""garage's pickles from version 0.1, which name classes by modules that have since moved."""

import io
import pickle
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import cloudpickle
import mujoco
import numpy as np

from shsodm_garage.defaults import TARGET_STD
from shsodm_garage.envs.changes import Call
from shsodm_garage.envs.copying import Frozen, array_fields
from shsodm_garage.envs.makers import FromInstance
from shsodm_garage.envs.registry import quiet_construction
from shsodm_garage.envs.survey import Key, attributes, layers
from shsodm_garage.envs.wrappers import read_moments
from shsodm_garage.errors import UserError
from shsodm_garage.estimators.critic import FactoredFisher
from shsodm_garage.estimators.critic.actions import Box
from shsodm_garage.estimators.critic.exploration import Exploration
from shsodm_garage.estimators.critic.values import Critic
from shsodm_garage.store.folder import GARAGE_SNAPSHOT, write_atomically
from shsodm_garage.store.migrate.snapshots import (
    State,
    add_error_output,
    convert_normalisers,
    unrolled,
)

PACKAGE = "shsodm_garage."
NOW_IN_ENVS = ("copying", "environment", "infos", "old_gym", "spaces")
SIGNS = ("sampling.environment", "estimators.advantages", "estimators.replayed")  # Of an old one.
MOVED = {
    "algos.baselines": "algos.adapters",
    "estimators.advantages": "estimators.trajectory.advantages",
    "estimators.critic": "estimators.trajectory.baselines",
    "estimators.variance_reduction": "estimators.trajectory.variance_reduction",
    "estimators.replayed.critic": "estimators.critic.values",
    "optim.search": "optim",
    "sampling.edits": "envs.changes",
    "sampling.source": "envs.makers",
    **{f"sampling.{x}": f"envs.{x}" for x in NOW_IN_ENVS},
}


def migrate_pickles(root: Path) -> Iterator[Path]:
    """Rewrite each old pickle at or below `root`, and keep it as it was under a name in .old."""
    if not (files := [*root.rglob(GARAGE_SNAPSHOT), *root.rglob("itr_*.pkl")]):
        raise UserError(f"there is no {GARAGE_SNAPSHOT} or itr_N.pkl under {root}")
    for path in sorted(files):
        old = path.read_bytes()
        if any(f"{PACKAGE}{x}".encode() in old for x in SIGNS):
            try:
                with quiet_construction():
                    new = cloudpickle.dumps(_Reader(old).load())
            except Exception as error:
                raise UserError(f"cannot convert {path}: {error!r}") from error
            write_atomically(path.with_name(f"{path.name}.old"), old)
            write_atomically(path, new)
            yield path


class _Reader(pickle.Unpickler):
    def __init__(self, data: bytes, anchors: dict[Any, Any] | None = None) -> None:
        super().__init__(io.BytesIO(data))
        self._anchors = anchors or {}

    def persistent_load(self, key: Any) -> Any:
        return self._anchors[key]

    def find_class(self, module: str, name: str) -> Any:
        if not module.startswith(PACKAGE):
            return super().find_class(module, name)
        if name in REPLACED:
            return REPLACED[name]
        module = module.removeprefix(PACKAGE)
        module = MOVED.get(module, module.replace("replayed", "critic"))
        found = getattr(import_module(PACKAGE + module), name)
        bases = CONVERT.keys() & {base.__name__ for base in getattr(found, "__mro__", ())}
        return _stand_in(found, CONVERT[bases.pop()]) if bases else found


def _stand_in(kind: type, convert: Callable[[State], State]) -> type:
    """A subclass whose objects convert their state, and then become objects of `kind`."""

    def set_state(self: Any, state: State) -> None:
        self.__class__ = kind
        getattr(self, "__setstate__", vars(self).update)(convert(state))

    return type(kind.__name__, (kind,), {"__setstate__": set_state})


class _Snapshot(dict[str, Any]):
    def load(self, anchors: dict[Any, Any] | None = None) -> Any:
        return _Reader(self["_bytes"], self["_shared"] | (anchors or {})).load()


def _unpack(kind: Any, pickled: bytes) -> Any:
    """A snapshot or an edit as a plain dict, and a maker or a call as today's."""
    state = _Reader(pickled).load()
    if issubclass(kind, dict):
        return kind(state)
    if "_kwargs" in state:
        state |= {"_kwargs": _refrozen(state["_kwargs"]), "_wrappers": []}
    shared = object.__new__(kind)
    vars(shared).update(_refrozen(state))
    return shared


def _refrozen(values: State) -> State:
    return {k: Frozen(v.load()) if isinstance(v, _Snapshot) else v for k, v in values.items()}


def _environment(state: State) -> State:
    if isinstance(state["task"], bytes):  # Format 1 kept a task beside a MuJoCo task's settings.
        task, settings = _Reader(state["task"]).load()
        in_place = {(len(layers(task)) - 1, "model")}
        _put({(len(layers(task)) - 1, name): x for name, x in settings.items()}, in_place, (), task)
        state["task"] = FromInstance(task), []
    maker, changes = state["task"]
    task = maker()
    for index, change in enumerate(changes):
        if isinstance(change, dict):  # An edit, whose values may refer to the task's own parts.
            anchors = dict(attributes(task)) | {(i, ""): x for i, x in enumerate(layers(task))}
            values = change["_values"].load(anchors)
            changes[index] = Call(partial(_put, values, change["_in_place"], change["_removed"]))
        changes[index](task)
    flat = {"_flat_space": state["_spec"].observation_space}
    return flat | state | {"task": (maker, changes, read_moments(task))}


def _put(values: dict[Key, Any], in_place: set[Key], removed: Any, task: Any) -> None:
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


def _normalisers(state: State) -> State:
    if state.get("_buffers", {}).get("mean_remainder", 0) is None:
        del state["_buffers"]["mean_remainder"]
    convert_normalisers(state)
    return state


class _Critic(Critic):
    def __setstate__(self, state: State) -> None:
        _, actions, hidden_sizes, _ = self._arguments
        if isinstance(actions, Box):
            add_error_output(state, hidden_sizes[-1])
        self.load_state_dict(state)
        self.__class__ = Critic  # type: ignore[assignment]


def _estimator(state: State) -> State:
    flags = {"_follows_episodes": False, "_can_fail": False, "_is_trained": True}
    return state | flags | {"exploration": Exploration(TARGET_STD)}


REPLACED: State = {"_unpack": _unpack, "Snapshot": _Snapshot, "Edit": dict, "Critic": _Critic}
CONVERT: dict[str, Callable[[State], State]] = {
    "GymnasiumEnv": _environment,
    "ActionMap": lambda state: {name.lstrip("_"): value for name, value in state.items()},
    "BatchedSampler": lambda state: {"_episodes": 0, "_drawn": None, "_original": None} | state,
    "ObservationNormaliser": _normalisers,
    "CriticAlgorithm": lambda state: state | {"_fisher": FactoredFisher(state["_fisher_damping"])},
    "CriticEstimator": _estimator,
    "Replay": unrolled,
    "VarianceReduced": _normalisers,
}
