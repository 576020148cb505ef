"""The replay buffer: the latest steps of a run, in the order that they were taken."""

from typing import Any, NamedTuple

import numpy as np
import torch
from garage import EpisodeBatch
from torch import Tensor

from shsodm_garage.checks import check_finite
from shsodm_garage.estimators.episodes import (
    flat_last_observations,
    flat_observations,
    terminations,
)

SLACK = 1.05  # Old rows are dropped once there are this many times the capacity.
# A row for each step, and after each episode or piece of one, a row for its last state.
OFFSETS, ACTIONS, REWARDS, IS_STEP, HAS_VALUE = range(5)


class Transitions(NamedTuple):
    offsets: Tensor  # (N, O), the observation less the buffer's origin
    actions: Tensor  # (N, A)
    rewards: Tensor  # (N,)
    terminated: Tensor  # (N,), false at a time limit
    next_offsets: Tensor  # (N, O). After a termination, which may be wild, `offsets` again.


class ReplayBuffer:
    """The latest `capacity` rows, on the CPU.

    Only `trim` moves or overwrites a row, so a `state_dict` holds until then without being a copy.

    Observations are kept in float32. A float64 coordinate that rides on a large constant would
    lose its detail that way, so it is kept as an offset from its first value.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.origin = torch.zeros(0, dtype=torch.float64)
        self._columns: list[np.ndarray] = []
        self._end = 0  # Of the rows in use.
        self._steps = np.zeros(0, int)  # The places of the rows that can be drawn.

    def add(self, episodes: EpisodeBatch) -> Tensor:
        """Store the episodes, and return their steps' offsets.

        Raises NotFiniteError, and keeps nothing, if they hold a NaN or an infinity.
        """
        observations = flat_observations(episodes)
        ends = np.cumsum(episodes.lengths)
        if not self._end:
            is_far = abs(observations[0]) > 1000 * observations.std(0)
            is_far &= observations.dtype == np.float64
            self.origin = torch.from_numpy(np.where(is_far, observations[0], 0).astype(np.float64))
        terminated = terminations(episodes)
        # A task may end because its state is no longer finite.
        lasts = np.where(
            terminated[:, None], observations[ends - 1], flat_last_observations(episodes)
        )
        steps = np.ones(ends[-1], bool)
        columns: list[np.ndarray] = [
            (np.insert(observations, ends, lasts, 0) - self.origin.numpy()).astype(np.float32),
            np.insert(episodes.actions.reshape(ends[-1], -1), ends, 0, 0).astype(np.float32),
            np.insert(episodes.rewards, ends, 0).astype(np.float32),
            np.insert(steps, ends, False),
            np.insert(steps, ends, ~terminated),
        ]
        for name, column in zip(("an observation", "an action", "a reward"), columns, strict=False):
            check_finite(name, torch.from_numpy(column))
        self._append(columns)
        return torch.from_numpy(columns[OFFSETS][columns[IS_STEP]])

    def trim(self) -> None:
        """Make room, by moving the rows that are kept over those that are not."""
        if self._end > SLACK * self.capacity:
            for column, kept in zip(self._columns, self._kept(), strict=True):
                column.reshape(-1)[: kept.size] = kept.reshape(-1)  # Flat, it needs no copy.
            self._steps -= self._end - self.capacity
            self._end = self.capacity

    def sample(self, count: int, device: torch.device) -> Transitions:
        """Draw with replacement. A step's chance grows linearly with its date."""
        dates = len(self._steps) * torch.rand(count, dtype=torch.float64).sqrt()
        places = self._steps[dates.long().numpy()]
        offsets, actions, rewards, _, has_value = self._columns
        goes_on = has_value[places + 1]
        parts = (
            offsets[places],
            actions[places],
            rewards[places],
            ~goes_on,
            offsets[places + goes_on],
        )
        return Transitions(*(torch.from_numpy(part).to(device) for part in parts))

    def observations(self, offsets: Tensor) -> Tensor:
        return offsets + self.origin.to(offsets.device) if self.origin.any() else offsets

    def state_dict(self) -> dict[str, Any]:
        return {"origin": self.origin, "columns": list(map(torch.from_numpy, self._kept()))}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.origin = state["origin"].clone()
        self._columns = []
        self._end = 0
        if state["columns"]:
            self._append([np.asarray(column) for column in state["columns"]])

    def __getstate__(self) -> dict[str, Any]:  # Without the rows that are still empty.
        return {"origin": self.origin, "columns": self._kept(), "capacity": self.capacity}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.capacity = state["capacity"]
        self._steps = np.zeros(0, int)
        self.load_state_dict(state)

    def _kept(self) -> list[np.ndarray]:
        return [column[max(0, self._end - self.capacity) : self._end] for column in self._columns]

    def _append(self, columns: list[np.ndarray]) -> None:
        end = self._end + len(columns[OFFSETS])
        if not self._columns or end > len(self._columns[OFFSETS]):
            size = int(SLACK**4 * max(self.capacity, end))
            old = self._columns  # The system lends the new pages only as they are written.
            self._columns = [np.zeros((size, *new.shape[1:]), new.dtype) for new in columns]
            for stored, rows in zip(self._columns, old, strict=False):
                stored[: self._end] = rows[: self._end]
        for stored, new in zip(self._columns, columns, strict=True):
            stored[self._end : end] = new
        self._end = end
        self._steps = max(0, end - self.capacity) + np.flatnonzero(self._kept()[IS_STEP])
