"""The latest steps of a run, in the order that they were taken."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from garage import EpisodeBatch
from torch import Tensor

from shsodm_garage.checks import check_finite
from shsodm_garage.estimators.episodes import (
    flat_last_observations,
    flat_observations,
    was_cut_short,
)

LEAST_CAPACITY = 100
RECENCY = 2  # A row's age is the replay's length times a uniform number to this power.
OPENING = 100  # The mean time, from its episode's start, of a row that is drawn for being early.


class Rows(NamedTuple):
    """Each step has a row, and one more row after each episode holds its last observation."""

    offsets: Tensor  # (..., O), the observation less the replay's origin
    actions: Tensor  # (..., A)
    rewards: Tensor  # (...)
    is_step: Tensor  # (...), false after an episode
    has_value: Tensor  # (...), false after an episode that the task itself ended


class Replay:
    """A ring of at most `capacity` rows, on the CPU.

    Observations are kept in float32. A float64 coordinate that rides on a large constant would
    lose its detail that way, so it is kept as an offset from its first value.
    """

    def __init__(self, capacity: int) -> None:
        if not (isinstance(capacity, Integral) and capacity >= LEAST_CAPACITY):
            raise ValueError(
                f"replay_size must be an integer of at least {LEAST_CAPACITY}, not {capacity!r}"
            )
        self.capacity: int = capacity
        self.written: int = 0  # Rows ever added.
        self.origin: Tensor = torch.zeros(0, dtype=torch.float64)
        self._columns: list[np.ndarray] = []

    def __len__(self) -> int:
        return min(self.written, self.capacity)

    def add(self, episodes: EpisodeBatch) -> Rows:
        """Store the episodes, and return their rows."""
        observations, ends = flat_observations(episodes), np.cumsum(episodes.lengths)
        if not self.written:
            is_far = abs(observations[0]) > 1000 * observations.std(0)
            is_far &= observations.dtype == np.float64
            self.origin = torch.from_numpy(np.where(is_far, observations[0], 0).astype(np.float64))
        lasts = flat_last_observations(episodes)
        offsets = np.insert(observations, ends, lasts, 0) - self.origin.numpy()
        actions, steps = episodes.actions.reshape(ends[-1], -1), np.ones(ends[-1], bool)
        columns: list[np.ndarray] = [
            offsets.astype(np.float32),
            np.insert(actions, ends, 0, 0).astype(np.float32),
            np.insert(episodes.rewards, ends, 0).astype(np.float32),
            np.insert(steps, ends, False),
            np.insert(steps, ends, [was_cut_short(episodes, end - 1) for end in ends]),
        ]
        # A task may end because its state is no longer finite. Such a row repeats the one before.
        broken = np.flatnonzero(~columns[4] & ~np.isfinite(columns[0]).all(1))
        columns[0][broken] = columns[0][broken - 1]
        for name, column in zip(("an observation", "an action", "a reward"), columns, strict=False):
            check_finite(name, torch.from_numpy(column))
        self._allocate_like(columns)
        places = (self.written + np.arange(len(offsets))) % self.capacity
        for stored, new in zip(self._columns, columns, strict=True):
            stored[places[-self.capacity :]] = new[-self.capacity :]
        self.written += len(offsets)
        return Rows(*map(torch.from_numpy, columns))

    def sample(self, count: int, length: int, device: torch.device, early: float = 0) -> Rows:
        """`count` stretches of `length` rows, as (length, count, ...), denser towards the newest.

        A stretch may run across episodes. One that runs off either end repeats a row there, which
        is marked as no step, since the row after it is not its successor. About the share
        `early` of them come from the openings of episodes.
        """
        places = self._draw(count, early) + np.arange(length)[:, None] - length // 2
        kept = places.clip(self.written - len(self), self.written - 1)
        offsets, actions, rewards, is_step, has_value = (
            column.take(kept % self.capacity, 0) for column in self._columns
        )
        columns = offsets, actions, rewards, is_step & (places == kept), has_value
        return Rows(*(torch.from_numpy(column).to(device) for column in columns))

    def sample_states(self, count: int, device: torch.device, early: float = 0) -> Tensor:
        """The offsets (count, O) of states in which an action was taken."""
        places = self._draw(count, early) % self.capacity
        return torch.from_numpy(self._columns[0].take(places, 0)).to(device)

    def observations(self, offsets: Tensor) -> Tensor:
        return offsets + self.origin.to(offsets.device) if self.origin.any() else offsets

    def state_dict(self) -> dict[str, Any]:
        columns = [torch.from_numpy(column[: len(self)]) for column in self._columns]
        return {"written": self.written, "origin": self.origin, "columns": columns}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.written, self.origin, self._columns = state["written"], state["origin"].clone(), []
        columns = [np.asarray(column) for column in state["columns"]]
        self._allocate_like(columns)
        for stored, saved in zip(self._columns, columns, strict=True):
            stored[: len(saved)] = saved

    def __getstate__(self) -> dict[str, Any]:  # Without the rows that are still empty.
        columns = [column[: len(self)] for column in self._columns]
        return {**self.state_dict(), "columns": columns, "capacity": self.capacity}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.capacity = state["capacity"]
        self.load_state_dict(state)

    def _draw(self, count: int, early: float) -> np.ndarray:
        """The numbers of `count` steps, counted from the first row ever written."""
        ages = (len(self) - 1) * torch.rand(count, dtype=torch.float64) ** RECENCY
        places = self.written - 1 - ages.long().numpy()
        places -= ~self._columns[3][places % self.capacity]  # The row before an end is a step.
        if not early:
            return places
        openings = (
            self._starts(places) + torch.empty(count).exponential_(1 / OPENING).long().numpy()
        )
        return np.where(torch.rand(count).numpy() < early, np.minimum(openings, places), places)

    def _starts(self, places: np.ndarray) -> np.ndarray:
        """The first row that is left of each one's episode."""
        oldest = self.written - len(self)
        is_step = np.roll(self._columns[3][: len(self)], -oldest)
        starts = oldest + np.append(0, np.flatnonzero(~is_step) + 1)
        return starts[np.searchsorted(starts, places, "right") - 1]

    def _allocate_like(self, columns: list[np.ndarray]) -> None:
        if not self._columns:  # The system lends the pages only as they are written.
            self._columns = [np.zeros((self.capacity, *c.shape[1:]), c.dtype) for c in columns]
