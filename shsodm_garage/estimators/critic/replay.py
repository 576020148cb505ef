"""The latest steps of a run, in the order that they were taken."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from garage import EpisodeBatch
from torch import Tensor

from shsodm_garage.checks import check_finite
from shsodm_garage.defaults import STEPS_BEFORE
from shsodm_garage.estimators.episodes import (
    flat_last_observations,
    flat_observations,
    was_cut_short,
)

LEAST_CAPACITY = 100
RECENCY = 2  # A row's age is the replay's length times a uniform number to this power.
# The share of the draws that is weighted by OPENING_DECAY ** a row's time in its episode.
# A cheetah that flips at once spends the episode on its back, and would forget how to run.
OPENINGS, OPENING_DECAY = 0.4, 0.99
RARE_OPENINGS = 0.1  # Under this mean weight they get less, or a few rows would take the share.
CANDIDATES = 8  # Rows that are weighed for each one that is drawn.
SLACK = 1.1  # Old rows are dropped once there are this many times the capacity.


class Rows(NamedTuple):
    """A row for each step, and after each episode or piece of one, a row for its last state."""

    offsets: Tensor  # (..., O), the observation less the replay's origin
    actions: Tensor  # (..., A)
    rewards: Tensor  # (...)
    is_step: Tensor  # (...), false after an episode
    has_value: Tensor  # (...), false after an episode that the task itself ended
    times: Tensor  # (...), the steps of the episode before this row


OFFSETS, _, _, IS_STEP, HAS_VALUE, TIMES = range(len(Rows._fields))


class Replay:
    """The latest `capacity` rows, on the CPU.

    Only `trim` moves or overwrites a row, so a `state_dict` holds until then without being a copy.

    Observations are kept in float32. A float64 coordinate that rides on a large constant would
    lose its detail that way, so it is kept as an offset from its first value.
    """

    def __init__(self, capacity: int) -> None:
        if not (isinstance(capacity, Integral) and capacity >= LEAST_CAPACITY):
            raise ValueError(
                f"replay_size must be an integer of at least {LEAST_CAPACITY}, not {capacity!r}"
            )
        self.capacity: int = capacity
        self.origin: Tensor = torch.zeros(0, dtype=torch.float64)
        self._columns: list[np.ndarray] = []
        self._end: int = 0  # Of the rows in use.

    def __len__(self) -> int:
        return min(self._end, self.capacity)

    def add(self, episodes: EpisodeBatch) -> Rows:
        """Store the episodes, and return their rows."""
        observations, ends = flat_observations(episodes), np.cumsum(episodes.lengths)
        if not self._end:
            is_far = abs(observations[0]) > 1000 * observations.std(0)
            is_far &= observations.dtype == np.float64
            self.origin = torch.from_numpy(np.where(is_far, observations[0], 0).astype(np.float64))
        lasts = flat_last_observations(episodes)
        offsets = np.insert(observations, ends, lasts, 0) - self.origin.numpy()
        actions, steps = episodes.actions.reshape(ends[-1], -1), np.ones(ends[-1], bool)
        before = episodes.episode_infos_by_episode.get(STEPS_BEFORE, 0 * ends)
        spans = zip(before, episodes.lengths, strict=True)
        columns: list[np.ndarray] = [
            offsets.astype(np.float32),
            np.insert(actions, ends, 0, 0).astype(np.float32),
            np.insert(episodes.rewards, ends, 0).astype(np.float32),
            np.insert(steps, ends, False),
            np.insert(steps, ends, [was_cut_short(episodes, end - 1) for end in ends]),
            np.concatenate([np.arange(t, t + n + 1, dtype=np.int32) for t, n in spans]),
        ]
        # A task may end because its state is no longer finite. Such a row repeats the one before.
        broken = np.flatnonzero(~columns[HAS_VALUE] & ~np.isfinite(columns[OFFSETS]).all(1))
        columns[OFFSETS][broken] = columns[OFFSETS][broken - 1]
        for name, column in zip(("an observation", "an action", "a reward"), columns, strict=False):
            check_finite(name, torch.from_numpy(column))
        self._append(columns)
        return Rows(*map(torch.from_numpy, columns))

    def trim(self) -> None:
        """Make room, by moving the rows that are kept over those that are not."""
        if self._end > SLACK * self.capacity:
            for column, kept in zip(self._columns, self._kept(), strict=True):
                column.reshape(-1)[: kept.size] = kept.reshape(-1)  # Flat, it needs no copy.
            self._end = self.capacity

    def sample(self, count: int, length: int, device: torch.device) -> Rows:
        """`count` stretches of `length` rows, as (length, count, ...), denser towards the newest.

        A stretch may run across episodes. One that runs off either end repeats a row there, which
        is marked as no step, since the row after it is not its successor.
        """
        places = self._draw(count) + np.arange(length)[:, None] - length // 2
        kept = places.clip(self._end - len(self), self._end - 1)
        columns = [column.take(kept, 0) for column in self._columns]
        columns[IS_STEP] &= places == kept
        return Rows(*(torch.from_numpy(column).to(device) for column in columns))

    def sample_states(self, count: int, device: torch.device) -> Tensor:
        """The offsets (count, O) of states in which an action was taken."""
        return torch.from_numpy(self._columns[OFFSETS].take(self._draw(count), 0)).to(device)

    def mean_time(self) -> float:
        """Of the rows, in their episodes."""
        return float(self._kept()[TIMES].mean())

    def observations(self, offsets: Tensor) -> Tensor:
        return offsets + self.origin.to(offsets.device) if self.origin.any() else offsets

    def state_dict(self) -> dict[str, Any]:
        return {"origin": self.origin, "columns": list(map(torch.from_numpy, self._kept()))}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.origin, self._columns, self._end = state["origin"].clone(), [], 0
        if state["columns"]:
            self._append([np.asarray(column) for column in state["columns"]])

    def __getstate__(self) -> dict[str, Any]:  # Without the rows that are still empty.
        return {"origin": self.origin, "columns": self._kept(), "capacity": self.capacity}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.capacity = state["capacity"]
        self.load_state_dict(state)

    def _kept(self) -> list[np.ndarray]:
        return [column[self._end - len(self) : self._end] for column in self._columns]

    def _append(self, columns: list[np.ndarray]) -> None:
        end = self._end + len(columns[OFFSETS])
        if not self._columns or end > len(self._columns[OFFSETS]):
            size = int(SLACK**2 * max(self.capacity, end))
            old = self._columns  # The system lends the new pages only as they are written.
            self._columns = [np.zeros((size, *new.shape[1:]), new.dtype) for new in columns]
            for stored, rows in zip(self._columns, old, strict=False):
                stored[: self._end] = rows[: self._end]
        for stored, new in zip(self._columns, columns, strict=True):
            stored[self._end : end] = new
        self._end = end

    def _draw(self, count: int) -> np.ndarray:
        ages = (len(self) - 1) * torch.rand(CANDIDATES * count, dtype=torch.float64) ** RECENCY
        places = self._end - 1 - ages.long().numpy()
        early = OPENING_DECAY ** self._columns[TIMES][places]
        totals = np.cumsum(1 - OPENINGS + OPENINGS * early / max(early.mean(), RARE_OPENINGS))
        places = places[np.searchsorted(totals, (np.arange(count) + 0.5) * totals[-1] / count)]
        return places - ~self._columns[IS_STEP][places]  # The row before an end is a step.
