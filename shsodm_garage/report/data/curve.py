"""One run's learning curve, whichever library it came from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np
from pydantic import JsonValue

from shsodm_garage.settings.config import BaseConfig

Axis = Literal["steps", "seconds", "cpu_seconds"]
Settings = dict[str, JsonValue]
Item = TypeVar("Item")
Key = TypeVar("Key")


class Measure(Enum):
    """A kind of return. A run that lacks the report's kind shows the first of these that it has."""

    TRAINING = "training return"
    TRAILING = "mean of the last 100 episodes"
    DETERMINISTIC = "deterministic return"
    UNKNOWN = "unknown kind of return"


@dataclass(frozen=True)
class Curve:
    """One run, by epoch. Only our own runs have a config, and with it the fields that follow it."""

    name: str  # Its path below the reported folder.
    path: Path
    measure: Measure
    returns: np.ndarray
    axes: dict[Axis, np.ndarray]  # The steps so far at each epoch's end, and any seconds so far.
    task: str = ""
    method: str = ""
    group: str = "outside"  # The preset, or the folder that holds another library's tasks.
    seed: int | None = None
    budget: int = 0
    is_substitute: bool = False  # The run lacks the kind of return that the report shows.
    notes: tuple[str, ...] = ()
    row: tuple[int, str] | None = None  # The place and the name that the user gave it.
    started: float | None = None  # A monitor's start, in seconds since 1970.
    slack: float = 0  # The steps that unfinished episodes may have kept out of a monitor.
    config: BaseConfig | None = None
    options: Settings = field(default_factory=dict)  # What it learnt by, without the seed.
    task_options: Settings | None = None  # Those of them that shape the task, if they are known.
    edits: tuple[str, ...] = ()  # How a launcher's parts departed from the config.
    costs: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # Steps, seconds, products.

    @property
    def steps(self) -> np.ndarray:
        """So far, at each epoch's end."""
        return self.axes["steps"]

    @property
    def end(self) -> int:
        """The steps that count: the last epoch's overshoot does not."""
        return int(min(self.steps[-1], self.budget))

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

    def until(self, steps: int) -> "Curve":
        """The run as if it had been asked for at most `steps`."""
        return replace(self, budget=min(steps, self.budget))


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """The items by their keys, in the order that each was first met."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups
