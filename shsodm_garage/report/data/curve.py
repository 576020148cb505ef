"""One run's learning curve, whichever library it came from."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np
from pydantic import JsonValue

Axis = Literal["steps", "seconds", "cpu_seconds"]
Settings = dict[str, JsonValue]
Item = TypeVar("Item")
Key = TypeVar("Key")

TRAINING = "training return"
TRAILING = "mean of the last 100 episodes"
DETERMINISTIC = "deterministic return"
UNKNOWN = "unknown kind of return"
# A run that lacks the report's kind of return shows the first of these that it has.
RETURNS = (TRAINING, TRAILING, DETERMINISTIC, UNKNOWN)


@dataclass(frozen=True)
class Curve:
    """One run, by epoch. Only our own runs have `options`, and the fields that follow it."""

    name: str  # Its path below the reported folder.
    path: Path
    measure: str  # One of `RETURNS`, or a column of progress.csv.
    values: np.ndarray
    axes: dict[Axis, np.ndarray]  # The steps so far at each epoch's end, and any seconds so far.
    task: str = ""
    method: str = ""
    group: str = "outside"  # The preset, or the folder that holds another library's tasks.
    seed: int | None = None
    is_substitute: bool = False  # The run lacks the kind of return that the report shows.
    notes: tuple[str, ...] = ()
    row: tuple[int, str] | None = None  # The place and the name that the user gave it.
    started: float | None = None  # A monitor's start, in seconds since 1970.
    options: Settings = field(default_factory=dict)  # What it learnt by, without the seed.
    task_options: Settings | None = None  # Those of them that shape the task, if they are known.
    budget: int = 0  # The steps that it was asked for.
    is_finished: bool = True
    edits: tuple[str, ...] = ()  # How a launcher's parts departed from the config.
    cost: tuple[float, ...] = (math.nan, math.nan)  # An update's seconds and Hessian products.

    @property
    def steps(self) -> np.ndarray:
        """So far, at each epoch's end."""
        return self.axes["steps"]

    @property
    def start(self) -> float:
        """The steps before which it says nothing, as when a column was first logged on resuming."""
        if self.is_evaluation:
            return self.steps[0]
        longest = np.diff(self.steps).max(initial=0)
        return self.steps[0] - longest if self.steps[0] > 2 * longest > 0 else 0

    @property
    def end(self) -> int:
        """The steps at its last value."""
        return int(self.steps[-1])

    @property
    def is_ours(self) -> bool:
        """Whether it has a run folder."""
        return bool(self.options)

    @property
    def is_evaluation(self) -> bool:
        """Whether each value is of one point, and not of the steps since the value before."""
        return self.measure.lower().startswith("deterministic")

    @property
    def is_batch_mean(self) -> bool:
        """Whether each value is of the very episodes that its epoch's steps belong to."""
        return self.is_ours and self.measure == TRAINING

    @property
    def is_control(self) -> bool:
        """Whether it ran without its Hessian."""
        return self.options.get("hessian") == "zero"

    @property
    def is_timing(self) -> bool:
        """Whether it ran only to have its updates timed."""
        return self.options.get("purpose") == "timing"

    @property
    def settings(self) -> Settings:
        """What two runs must share to be pooled."""
        about = {"env": self.task, "algo": self.method, "preset": self.group}
        return {**self.options, **about, "steps": self.budget}

    def covers(self, steps: int) -> bool:
        """Whether it was measured there, or on both sides."""
        return (self.is_batch_mean or self.steps[0] <= steps) and steps <= self.end

    def until(self, steps: int) -> "Curve":
        """Cut at `steps`, which it `covers`, by linear interpolation between the values around."""
        last = np.searchsorted(self.steps, steps)

        def cut(values: np.ndarray) -> np.ndarray:
            return np.append(values[:last], np.interp(steps, [0, *self.steps], [0, *values]))

        axes = {axis: cut(x) for axis, x in self.axes.items()}
        axes["steps"][-1] = steps  # Without the rounding.
        values = self.values[: last + 1] if self.is_batch_mean else cut(self.values)
        return replace(self, values=values, axes=axes)

    def noted(self, note: str) -> "Curve":
        """With one more thing that a reader must know of it."""
        return replace(self, notes=(*self.notes, note))


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """The items by their keys, in the order that each was first met."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups
