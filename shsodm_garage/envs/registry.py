"""Gymnasium environments by id, with errors that say what to type instead."""

import difflib
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import gymnasium
import mujoco
from gymnasium.envs.registration import EnvSpec

# Suites whose ids exist only once their module is imported.
SUITES = {
    r"dm_control/": "shimmy",
    r"ALE/": "ale_py",
    r"MiniGrid-|BabyAI-": "minigrid",
    r"Meta-World/": "metaworld",
    r"Fetch|Hand(Reach|Manipulate)|Adroit|(Point|Ant)Maze|FrankaKitchen": "gymnasium_robotics",
}


@contextmanager
def quiet_construction() -> Iterator[None]:
    """Hide two notices that a user cannot act on: `-v4` is old, and so is `settotalmass`."""

    def on_warning(message: str) -> None:
        if "settotalmass" not in message:
            warnings.warn(f"MuJoCo: {message}", stacklevel=1)

    previous = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(on_warning)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is out of date")
            yield
    finally:
        mujoco.set_mju_user_warning(previous)


def make(
    spec: str | EnvSpec, max_episode_steps: int | None, kwargs: Mapping[str, Any]
) -> gymnasium.Env:
    """`gymnasium.make`, with every failure as a ValueError that names the task."""
    env_id = spec if isinstance(spec, str) else spec.id
    old = re.fullmatch(r"(\w+)-v[23]", env_id)
    if old and "mujoco" in str(getattr(gymnasium.registry.get(f"{old[1]}-v4"), "entry_point", "")):
        raise ValueError(f"{env_id} needs mujoco-py and is gone; {old[1]}-v4 replaces it")
    try:
        with quiet_construction():
            return gymnasium.make(spec, max_episode_steps, disable_env_checker=True, **kwargs)
    except (gymnasium.error.UnregisteredEnv, gymnasium.error.DeprecatedEnv) as error:
        raise ValueError(f"unknown task {env_id!r}{_suggest(env_id)}") from error
    except Exception as error:
        raise ValueError(f"cannot make {env_id!r}: {type(error).__name__}: {error}") from error


def _suggest(env_id: str) -> str:
    for pattern, module in SUITES.items():
        if re.match(pattern, env_id) and module not in sys.modules:
            return f"; if it is one of {module}'s, install that and name it: {module}:{env_id}"
    usable = [s for s in gymnasium.registry.values() if isinstance(s.entry_point, str | type)]
    known = {spec.id.lower(): spec.id for spec in usable}
    close = difflib.get_close_matches(env_id.rpartition(":")[2].lower(), known, 1, 0.8)
    if close:
        return f"; did you mean {known[close[0]]}?"
    return "" if ":" in env_id else f"; if a module registers it, name that: my_module:{env_id}"
