"""What all copies did at each step of a round, kept so that an episode is one stretch of memory."""

from typing import NamedTuple

import numpy as np
from garage import StepType

# A tape's first size. The odd count keeps the copies' rows off each other's cache sets.
FIRST_STEPS, FIRST_BYTES = 1001, 2**26


class Span(NamedTuple):
    """Where an episode lies on a tape, and how it ended."""

    number: int
    copy: int
    steps: slice
    last_observation: np.ndarray
    ending: StepType


class Tape:
    def __init__(self) -> None:
        self._array, self._length = np.empty((0, 0), bool), 0  # (copies, steps, ...)

    def append(self, rows: np.ndarray) -> None:
        if self._length == self._array.shape[1] or rows.dtype != self._array.dtype:
            self._grow(rows)
        self._array[:, self._length] = rows
        self._length += 1

    def cut(self, span: Span) -> np.ndarray:
        return self._array[span.copy, span.steps]

    def join(self, spans: list[Span]) -> np.ndarray:
        return np.concatenate([self.cut(span) for span in spans])

    def _grow(self, rows: np.ndarray) -> None:
        old, length = self._array, self._length
        dtype = np.promote_types(old.dtype, rows.dtype)
        if length == old.shape[1] or dtype != old.dtype:
            size = max(2 * length, min(FIRST_STEPS, 1 + FIRST_BYTES // rows.nbytes))
            self._array = np.empty((len(rows), size, *rows.shape[1:]), dtype)
            if length:
                self._array[:, :length] = old[:, :length]
