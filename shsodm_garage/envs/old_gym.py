"""An environment written for the old `gym` package, behind Gymnasium's interface."""

import inspect
import sys
import types
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from shsodm_garage.envs.infos import Info


class _OldNumPy(types.ModuleType):
    """NumPy, with the names that gym 0.26 uses and NumPy 2 has dropped."""

    bool8 = np.bool_
    float_ = np.float64
    float = float

    def __getattr__(self, name: str) -> object:
        setattr(self, name, getattr(np, name))
        return getattr(np, name)


def _restore_numpy_names() -> None:
    """For gym's own modules alone, so that no other code sees them."""
    for name, module in list(sys.modules.items()):
        if name.startswith("gym.") and vars(module).get("np") is np:
            vars(module)["np"] = _OldNumPy("numpy")


class OldGymEnv(gymnasium.Env):
    def __init__(self, env: Any) -> None:
        _restore_numpy_names()
        self.env = env
        self.observation_space = convert_space(env.observation_space)
        self.action_space = convert_space(env.action_space)
        arguments = inspect.signature(getattr(env, "unwrapped", env).reset).parameters
        self._reset_takes_seed = "seed" in arguments  # From gym 0.22.
        self._reset_gives_info = self._reset_takes_seed and "return_info" not in arguments

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[object, Info]:
        if self._reset_takes_seed:
            result = self.env.reset(seed=seed)
            return result if self._reset_gives_info else (result, {})
        if seed is not None and callable(getattr(self.env, "seed", None)):
            self.env.seed(seed)
        return self.env.reset(), {}

    def step(self, action: object) -> tuple[object, float, bool, bool, Info]:
        result = self.env.step(action)
        if not (isinstance(result, tuple | list) and len(result) == 4):
            return result
        observation, reward, done, info = result
        truncated = bool(done and info and info.get("TimeLimit.truncated"))
        return observation, reward, done and not truncated, truncated, info

    def __setstate__(self, state: dict[str, object]) -> None:
        _restore_numpy_names()
        vars(self).update(state)

    def close(self) -> None:
        if hasattr(self.env, "close"):
            self.env.close()


def convert_space(space: Any) -> spaces.Space:
    if isinstance(space, spaces.Space):
        return space
    kinds = {kind.__name__ for kind in type(space).__mro__}
    if "Box" in kinds:
        return spaces.Box(space.low, space.high, dtype=space.dtype)
    if "Discrete" in kinds:
        return spaces.Discrete(space.n, start=getattr(space, "start", 0))
    if "MultiDiscrete" in kinds:
        return spaces.MultiDiscrete(space.nvec)
    if "MultiBinary" in kinds:
        return spaces.MultiBinary(space.n)
    if "Tuple" in kinds:
        return spaces.Tuple(map(convert_space, space.spaces))
    if "Dict" in kinds:
        return spaces.Dict([(key, convert_space(part)) for key, part in space.spaces.items()])
    raise ValueError(f"the gym space {type(space).__name__} is not supported")
