"""Objects that no config names, as plain values that can be recorded and compared."""

import hashlib
import random
from collections.abc import Iterator
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import mujoco
import numpy as np
from garage import Environment
from garage.np.algos import RLAlgorithm
from torch import Tensor

from shsodm_garage.envs import describe_task, survey
from shsodm_garage.envs.changes import History
from shsodm_garage.errors import UserError
from shsodm_garage.runs.build import build_seeded
from shsodm_garage.runs.process import own_random_streams
from shsodm_garage.settings.config import BaseConfig

__all__ = ["describe_task", "find_edits"]

MAX_DEPTH = 16
NAMED = (type, FunctionType, BuiltinFunctionType, MethodType, ModuleType)


def find_edits(config: BaseConfig, env: Environment, algorithm: RLAlgorithm) -> list[str]:
    """How a launcher's parts differ from its config's: a line for each, under the part's name."""
    references = []
    with own_random_streams():
        try:
            for _ in range(2):
                parts = build_seeded(config)
                references.append(_describe(parts.env, parts.algorithm))
                parts.env.close()
        except UserError as error:
            return [f"env or another part cannot be built: {error}"]
    (built, again), made = references, _describe(env, algorithm)
    edits: dict[str, str] = {}
    for path in built | made:
        # What differs between two builds, such as a clock or an unseeded draw, is no edit.
        if made.get(path) != built.get(path) == again.get(path):
            name = ".".join(key.lstrip("_") for key in path)
            ours, theirs = (values.get(path, "absent")[:60] for values in (made, built))
            edits.setdefault(path[0], f"{name} is {ours}, not {theirs}")
    return list(edits.values())


def _describe(env: Environment, algorithm: RLAlgorithm) -> dict[tuple[str, ...], str]:
    parts = {"env": env, "policy": algorithm.policy}
    parts |= {name: getattr(algorithm, f"_{name}", None) for name in ("baseline", "sampler")}
    seen: dict[int, Any] = {}
    return {
        path: text
        for name, part in (parts | {"algorithm": algorithm}).items()
        for path, text in _leaves(part, (name,), seen)
    }


def _leaves(
    value: Any, path: tuple[str, ...], seen: dict[int, Any]
) -> Iterator[tuple[tuple[str, ...], str]]:
    """The plain values that can be reached from `value`, and the types on the way to them."""
    if value is None or isinstance(value, bool | str | bytes):
        yield path, repr(value)
    elif isinstance(value, int | float | np.number):
        yield path, f"{value:.15g}"
    elif isinstance(value, Tensor):
        yield path, f"{value.dtype} {tuple(value.shape)}" + " frozen" * (not value.requires_grad)
        # Other first values do not stop a saved policy from loading, so they are named apart.
        yield ("weights", *path), _digest(value.detach().cpu().double().numpy())
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield path, _digest(value)
    elif isinstance(value, mujoco.MjModel):
        yield path, f"#{survey.checksum(value):x}"
    elif isinstance(value, History):  # The rest of it is bookkeeping.
        yield (*path, "changes"), str(len(value.changes))
    elif isinstance(value, NAMED):
        yield path, getattr(value, "__name__", "")
        for cell in getattr(value, "__closure__", None) or ():
            if isinstance(cell.cell_contents, int | float):
                yield (*path, "closure"), repr(cell.cell_contents)
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value if len(path) < MAX_DEPTH else ()):
            yield from _leaves(item, (*path, str(index)), seen)
    elif id(value) not in seen and len(path) < MAX_DEPTH and not isinstance(value, random.Random):
        seen[id(value)] = value
        yield path, type(value).__name__
        items = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        for index, (key, item) in enumerate(items.items()):
            yield from _leaves(item, (*path, key if isinstance(key, str) else str(index)), seen)


def _digest(array: np.ndarray) -> str:
    if array.size <= 3:
        return str(array.ravel().tolist())
    return f"array {array.shape} #{hashlib.sha256(array.tobytes()).hexdigest()[:8]}"
