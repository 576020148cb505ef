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


class BoxActions:
    """Clips actions to their bounds. With `rescale`, [−1, 1] spans each finite interval."""

    def __init__(self, space: spaces.Box, rescale: bool) -> None:
        self._shape, self._dtype = space.shape, space.dtype
        self._low, self._high = space.low.ravel(), space.high.ravel()
        scaled = (np.maximum(abs(self._low), abs(self._high)) < UNBOUNDED) & rescale
        low, high = np.where(scaled, self._low, -1), np.where(scaled, self._high, 1)
        self._centre, self._half_width = low / 2 + high / 2, high / 2 - low / 2
        self._is_identity = bool((low == -1).all() and (high == 1).all())
        low, high = np.where(scaled, -1, self._low), np.where(scaled, 1, self._high)
        self.space = akro.Box(low.astype(np.float32), high.astype(np.float32))

    def to_task_flat(self, actions: np.ndarray) -> np.ndarray:
        """A policy's actions (..., A) in the task's units."""
        scaled = actions if self._is_identity else self._centre + self._half_width * actions
        return np.minimum(np.maximum(scaled, self._low), self._high)

    def to_task(self, action: Any) -> np.ndarray:
        return self.to_task_flat(np.ravel(action)).astype(self._dtype).reshape(self._shape)


class DiscreteActions:
    """Numbers the actions from 0."""

    def __init__(self, space: spaces.Discrete) -> None:
        self._start = int(space.start)
        self.space = akro.Discrete(int(space.n))

    def to_task(self, action: Any) -> int:
        return int(action) + self._start


def action_map(space: spaces.Space, rescale: bool) -> BoxActions | DiscreteActions:
    if isinstance(space, spaces.Discrete):
        return DiscreteActions(space)
    if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return BoxActions(space, rescale)
    raise ValueError(f"actions in {space} are not supported: use a float Box or Discrete")
