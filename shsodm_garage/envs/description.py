"""What a run records of a factory's task, so that two such tasks can be told apart."""

import hashlib
import re
from contextlib import suppress
from dataclasses import is_dataclass

import gymnasium
import mujoco
import numpy as np
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker

from shsodm_garage.envs import streams
from shsodm_garage.envs.contract import single_spaces, sub_tasks
from shsodm_garage.envs.environment import GymnasiumEnv, evaluation_copy
from shsodm_garage.envs.survey import checksum, layers

SEED = re.compile("seed|np_random", re.IGNORECASE)
GYMNASIUMS_OWN = re.compile("(_cached_)?spec|_ezpickle_kwargs|metadata|mujoco_renderer")


def describe_task(env: GymnasiumEnv) -> dict[str, str]:
    """Its spaces, wrappers and plain attributes, each as a short text.

    A seed is left out, and so is whatever differs between two builds, such as a random goal.
    """
    with streams.borrowed("description"), evaluation_copy(env) as twin:
        again = _describe(twin.task)
    return {key: text for key, text in _describe(env.task).items() if again.get(key) == text}


def _describe(task: gymnasium.Env) -> dict[str, str]:
    chain = [x for x in layers(task) if not isinstance(x, OrderEnforcing | PassiveEnvChecker)]
    texts = dict(
        zip(("observation space", "action space"), map(str, single_spaces(task)), strict=True)
    )
    for first in sub_tasks(task)[:1]:
        texts |= {f"envs.{key}": text for key, text in _describe(first).items()}
    for layer in chain:
        owner = "" if layer is chain[-1] else f"{type(layer).__name__}."
        for name, value in vars(layer).items():
            if not (SEED.search(name) or GYMNASIUMS_OWN.fullmatch(name)):
                with suppress(TypeError, RecursionError):
                    texts[owner + name.lstrip("_")] = plain_text(value)
    # A long value, or a path, is not fit for a label that people publish.
    return {"wrappers": ", ".join(type(layer).__name__ for layer in chain[:-1])} | {
        key: text if re.fullmatch(r"[^/\\]{,30}", text) else _digest(text.encode())
        for key, text in texts.items()
        if text
    }


def plain_text(value: object) -> str:
    """Raises TypeError unless it is a number, a text, an array or a collection of those."""
    if isinstance(value, bool | str | bytes | None):
        return repr(value)
    if isinstance(value, int | float | np.number):
        return f"{value:.15g}"
    if isinstance(value, np.ndarray) and value.dtype != object:
        is_short = value.size <= 3
        return (
            str(value.ravel().tolist())
            if is_short
            else f"array {value.shape} {_digest(value.tobytes())}"
        )
    if isinstance(value, mujoco.MjModel):
        return f"#{checksum(value):x}"
    if isinstance(value, list | tuple):
        return " ".join(filter(None, map(plain_text, value)))
    fields = vars(value) if is_dataclass(value) else value
    if isinstance(fields, dict):
        parts = [part for name, part in fields.items() if not SEED.search(str(name))]
        return f"{type(value).__name__} {plain_text(parts)}".strip()
    raise TypeError


def _digest(data: bytes) -> str:
    return f"#{hashlib.sha256(data).hexdigest()[:8]}"
