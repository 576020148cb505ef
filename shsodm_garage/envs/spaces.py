"""Between a task's spaces and the flat ones that a policy sees."""

from typing import Any

import akro
import numpy as np
from gymnasium import spaces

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

    def contains(self, x: Any) -> bool:
        row, low, high = np.ravel(x), self.low.ravel(), self.high.ravel()
        return row.size == low.size and bool(((low <= row) & (row <= high)).all())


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

    def flatten(self, x: Any) -> np.ndarray:
        return self.flatten_n([x])[0]

    def unflatten(self, x: Any) -> np.ndarray:
        return self.unflatten_n([x])[0]

    def flatten_n(self, xs: Any) -> np.ndarray:
        flat = np.zeros((len(xs), self.flat_dim))
        np.put_along_axis(flat, np.asarray(xs, int) + self.nvec.cumsum() - self.nvec, 1, 1)
        return flat

    def unflatten_n(self, xs: Any) -> np.ndarray:
        blocks = np.split(np.asarray(xs), self.nvec.cumsum()[:-1], 1)
        return np.stack([block.argmax(1) for block in blocks], 1)

    def concat(self, other: "Choices") -> "Choices":
        return Choices(np.concatenate([self.nvec, other.nvec]))


class ActionMap:
    """From a policy's actions, which lie in `space`, to the task's, of `shape` and `dtype`."""

    space: Any
    start: Any  # Of discrete actions.
    shape: tuple[int, ...]
    dtype: Any

    def to_task_flat(self, actions: np.ndarray) -> np.ndarray:
        """A policy's actions (..., A) in the task's units."""
        raise NotImplementedError

    def to_task_n(self, actions: np.ndarray) -> Any:
        """A batch of actions, each ready for the task's `step`."""
        return self.to_task_flat(actions).astype(self.dtype).reshape(len(actions), *self.shape)

    def to_task(self, action: Any) -> Any:
        return self.to_task_n(np.reshape(action, (1, -1)))[0]


class BoxActions(ActionMap):
    """clip(centre + half_width · action, low, high), where all four are flat arrays.

    With `rescale`, [−1, 1] spans each finite interval, and a half-line that excludes 0 is shifted
    to end there. A new policy acts near 0, and learns nothing where every action is clipped.
    """

    def __init__(self, space: spaces.Box, rescale: bool) -> None:
        self.shape, self.dtype = space.shape, space.dtype
        self.low, self.high = space.low.ravel(), space.high.ravel()
        scaled = (np.maximum(abs(self.low), abs(self.high)) < UNBOUNDED) & rescale
        low, high = np.where(scaled, self.low, -1), np.where(scaled, self.high, 1)
        shift = np.where(~scaled & rescale, np.zeros_like(low).clip(self.low, self.high), 0)
        self.centre, self.half_width = low / 2 + high / 2 + shift, high / 2 - low / 2
        self.is_identity = bool((self.centre == 0).all() and (self.half_width == 1).all())
        low = np.where(scaled, -1, self.low - shift)
        high = np.where(scaled, 1, self.high - shift)
        self.space = akro.Box(low.astype(np.float32), high.astype(np.float32))
        self.space.shift = shift

    def to_task_flat(self, actions: np.ndarray) -> np.ndarray:
        scaled = actions if self.is_identity else self.centre + self.half_width * actions
        return np.minimum(np.maximum(scaled, self.low), self.high)


class DiscreteActions(ActionMap):
    """start + action, as a Python int."""

    shape, dtype = (), np.dtype(np.int64)

    def __init__(self, space: spaces.Discrete) -> None:
        self.start = int(space.start)
        self.space = akro.Discrete(int(space.n))

    def to_task_flat(self, actions: np.ndarray) -> np.ndarray:
        return actions + self.start

    def to_task_n(self, actions: np.ndarray) -> list[int]:
        return [int(action) + self.start for action in actions.ravel().tolist()]


class MultiDiscreteActions(ActionMap):
    """start + action, where both are flat arrays of K choices."""

    def __init__(self, space: spaces.MultiDiscrete | spaces.MultiBinary) -> None:
        self.shape, self.dtype = space.shape, space.dtype
        sizes = np.broadcast_to(getattr(space, "nvec", 2), self.shape).flatten()
        self.start = np.broadcast_to(getattr(space, "start", 0), self.shape).astype(int).ravel()
        self.space = Choices(sizes)

    def to_task_flat(self, actions: np.ndarray) -> np.ndarray:
        return actions + self.start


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
