"""Between a task's spaces and the flat ones that a policy sees."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, TypeGuard

import akro
import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, DTypeLike

from shsodm_garage.envs.contract import TaskError, single_spaces, sub_tasks
from shsodm_garage.envs.survey import layers

UNBOUNDED = np.float32(1e30)  # Some tasks write the largest float where they mean infinity.


def flat_observation_space(space: spaces.Space) -> akro.Box:
    try:
        flat = spaces.flatten_space(space) if space.is_np_flattenable else None
    except NotImplementedError:
        flat = None
    if not isinstance(flat, spaces.Box):
        raise ValueError(f"observations in {space} cannot be flattened to a fixed-length vector")
    dtype = np.float64 if flat.dtype == np.float64 else np.float32
    return akro.Box(flat.low.astype(dtype), flat.high.astype(dtype), dtype=dtype)


class Planes(akro.Box):
    """Observations with three axes. They travel as flat rows, which a CNN policy folds again."""

    def contains(self, x: ArrayLike) -> bool:
        if np.size(x) != self.low.size:
            return False
        planes = np.reshape(x, self.shape)
        return bool(((self.low <= planes) & (planes <= self.high)).all())


class Pixels(Planes, akro.Image):
    """Planes of bytes, which garage's CNNs divide by 255."""


def policy_observation_space(space: spaces.Space, flat: akro.Box) -> akro.Box:
    """The flat space, but an image keeps its shape, which is all that a CNN policy has to go by."""
    if not (isinstance(space, spaces.Box) and len(space.shape) == 3):
        return flat
    if space.dtype == np.uint8 and space.low.max() == 0 and space.high.min() == 255:
        return Pixels(space.shape)
    return Planes(flat.low.reshape(space.shape), flat.high.reshape(space.shape), dtype=flat.dtype)


class Choices(spaces.MultiDiscrete):
    """K discrete choices a step, each counted from 0. Flat, they are K one-hot blocks."""

    @property
    def flat_dim(self) -> int:
        return int(self.nvec.sum())

    def flatten(self, x: np.ndarray) -> np.ndarray:
        return self.flatten_n([x])[0]

    def unflatten(self, x: np.ndarray) -> np.ndarray:
        return self.unflatten_n([x])[0]

    def flatten_n(self, xs: Sequence[np.ndarray]) -> np.ndarray:
        flat = np.zeros((len(xs), self.flat_dim))
        np.put_along_axis(flat, np.asarray(xs, int) + self.nvec.cumsum() - self.nvec, 1, 1)
        return flat

    def unflatten_n(self, xs: Sequence[np.ndarray]) -> np.ndarray:
        blocks = np.split(np.asarray(xs), self.nvec.cumsum()[:-1], 1)
        return np.stack([block.argmax(1) for block in blocks], 1)

    def concat(self, other: "Choices") -> "Choices":
        return Choices(np.concatenate([self.nvec, other.nvec]))


class ActionMap:
    """From a policy's actions, which lie in `space`, to the task's, of `shape` and `dtype`."""

    space: akro.Space
    start: int | np.ndarray  # Of discrete actions.
    shape: tuple[int, ...]
    dtype: DTypeLike

    def to_task_flat(self, actions: np.ndarray) -> np.ndarray:
        """A policy's actions (..., A) in the task's units. Discrete ones count from `start`."""
        return actions + self.start

    def to_task_array(self, actions: np.ndarray) -> np.ndarray:
        """A batch of actions, as a vector environment takes them."""
        return self.to_task_flat(actions).astype(self.dtype).reshape(len(actions), *self.shape)

    def to_task_n(self, actions: np.ndarray) -> Any:
        """A batch of actions, each ready for the task's `step`."""
        return self.to_task_array(actions)

    def to_task(self, action: ArrayLike) -> Any:
        return self.to_task_n(np.reshape(action, (1, -1)))[0]


class BoxActions(ActionMap):
    """clip(centre + half_width · action, low, high), where all four are flat arrays.

    With `rescale`, [−1, 1] spans each finite interval, and a half-line that excludes 0 is shifted
    to end there. A new policy acts near 0, and learns nothing where every action is clipped.
    """

    def __init__(self, space: spaces.Box, rescale: bool) -> None:
        self.shape = space.shape
        self.dtype = space.dtype
        self.low = space.low.ravel()
        self.high = space.high.ravel()
        _check_width(self.low == self.high)
        scaled = (np.maximum(abs(self.low), abs(self.high)) < UNBOUNDED) & rescale
        low = np.where(scaled, self.low, -1)
        high = np.where(scaled, self.high, 1)
        shift = np.where(~scaled & rescale, np.zeros_like(low).clip(self.low, self.high), 0)
        self.centre = low / 2 + high / 2 + shift
        self.half_width = high / 2 - low / 2
        self.is_identity = bool((self.centre == 0).all() and (self.half_width == 1).all())
        low = np.where(scaled, -1, self.low - shift)
        high = np.where(scaled, 1, self.high - shift)
        self.space = akro.Box(low.astype(np.float32), high.astype(np.float32))
        self.space.shift = shift

    def to_task_flat(self, actions: np.ndarray) -> np.ndarray:
        scaled = actions if self.is_identity else self.centre + self.half_width * actions
        return np.minimum(np.maximum(scaled, self.low), self.high)


class DiscreteActions(ActionMap):
    """One choice, which a task gets as a Python int."""

    shape = ()
    dtype = np.dtype(np.int64)

    def __init__(self, space: spaces.Discrete) -> None:
        self.start = int(space.start)
        self.space = akro.Discrete(int(space.n))

    def to_task_n(self, actions: np.ndarray) -> list[int]:
        return self.to_task_array(actions).tolist()


class MultiDiscreteActions(ActionMap):
    """A flat array of K choices."""

    def __init__(self, space: spaces.MultiDiscrete | spaces.MultiBinary) -> None:
        self.shape = space.shape
        self.dtype = space.dtype
        if isinstance(space, spaces.MultiBinary):
            space = spaces.MultiDiscrete(np.full(space.shape, 2))
        self.start = space.start.astype(int).ravel()
        self.space = Choices(space.nvec.flatten())


def action_map(space: spaces.Space, rescale: bool) -> ActionMap:
    if isinstance(space, spaces.Discrete):
        return DiscreteActions(space)
    if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
        return MultiDiscreteActions(space)
    if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return BoxActions(space, rescale)
    raise ValueError(
        f"actions in {space} are not supported: "
        "use a float Box, Discrete, MultiDiscrete or MultiBinary"
    )


def effective_action_space(task: gymnasium.Env) -> spaces.Space:
    """The task's, or the narrower Box of a layer that its wrappers only clip actions to.

    `ClipAction` declares (−∞, ∞). A policy that believed it might never reach the bounds' inside.
    """
    space = single_spaces(task)[1]
    chain = layers(task) + [layer for sub in sub_tasks(task)[:1] for layer in layers(sub)]
    if isinstance(core := chain[-1], gymnasium.vector.AsyncVectorEnv):
        with closing(core.env_fns[0]()) as spare:  # Its own copies are in other processes.
            chain += layers(spare)
    maps: list[Callable[[np.ndarray], np.ndarray]] = []
    for layer in chain:
        inner = single_spaces(layer)[1]
        if _is_narrower(inner, space):
            low, high = np.clip([inner.low, inner.high], -1e6, 1e6)
            points = np.linspace(low, high, 5, dtype=inner.dtype)
            if not maps:
                warnings.warn(
                    f"a wrapper declares actions in {space} around a task's {inner}. If it only "
                    "clips them, as ClipAction does, take it off: it hides the bounds",
                    stacklevel=3,
                )
            elif all(np.array_equal(each(x.copy()), x) for each in maps for x in points):
                space = inner
        # A vector wrapper holds a single task's. A sticky action is one of the policy's own.
        wrapper = vars(layer).get("wrapper", layer)
        action = getattr(wrapper, "action", None)
        if callable(action) and type(wrapper).__name__ != "StickyAction":
            maps.append(action)
    return space


def _is_narrower(inner: spaces.Space, outer: spaces.Space) -> TypeGuard[spaces.Box]:
    if not (isinstance(inner, spaces.Box) and isinstance(outer, spaces.Box)):
        return False
    return inner != outer and inner.low in outer and inner.high in outer


def _check_width(is_fixed: np.ndarray) -> None:
    advice = "bounds, so the policy cannot set them. In MuJoCo, give each actuator a ctrlrange"
    if is_fixed.all():
        raise TaskError(f"all of the task's actions have equal lower and upper {advice}")
    if is_fixed.any():
        fixed = np.flatnonzero(is_fixed).tolist()
        warnings.warn(f"the actions {fixed} have equal lower and upper {advice}", stacklevel=5)
