"""One run's learning curve, whichever library it came from."""

from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import JsonValue

from shsodm_garage.settings.config import BaseConfig

Clock = Literal["seconds", "cpu_seconds"]
Settings = dict[str, JsonValue]


class Measure(Enum):
    """The kind of return on a curve, as a label or caption names it."""

    TRAINING = "training return"
    DETERMINISTIC = "deterministic return"
    TRAILING = "mean of the last 100 episodes"
    UNKNOWN = "unknown kind of return"

    def rank(self, wanted: "Measure") -> int:
        """Of a run's several kinds, the report shows the one with the lowest rank."""
        order = [wanted, Measure.TRAINING, Measure.TRAILING, Measure.DETERMINISTIC, Measure.UNKNOWN]
        return order.index(self)


@dataclass(frozen=True)
class Curve:
    """One run, by epoch. Only our own runs have a config, and with it the fields that follow it."""

    name: str  # Its path below the reported folder.
    path: Path
    task: str
    method: str
    group: str  # The preset, or for another library's run the folder that holds its task's.
    seed: int | None
    budget: int
    steps: np.ndarray  # So far, at each epoch's end.
    returns: np.ndarray
    measure: Measure
    is_substitute: bool  # The run lacks the kind of return that the report shows.
    seconds: np.ndarray | None  # Wall-clock time so far, if every epoch logged it.
    cpu_seconds: np.ndarray | None
    notes: tuple[str, ...]
    row: tuple[int, str] | None = None  # The place and the name that the user gave it.
    config: BaseConfig | None = None
    options: Settings = field(default_factory=dict)  # What it learnt by, without the seed.
    task_options: Settings | None = None  # Those of them that shape the task, if they are known.
    edits: tuple[str, ...] = ()  # How a launcher's parts departed from the config.
    costs: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # Steps, seconds, products.

    @property
    def is_complete(self) -> bool:
        return bool(self.steps[-1] >= self.budget)

    @property
    def end(self) -> int:
        """The steps that count: the last epoch's overshoot does not."""
        return int(min(self.steps[-1], self.budget))

    @property
    def is_control(self) -> bool:
        return self.options.get("hessian") == "zero"

    @property
    def is_timing(self) -> bool:
        return self.options.get("purpose") == "timing"

    @property
    def update_batch(self) -> int:
        """The states behind one policy update."""
        return getattr(self.config, "step_states", self.config.batch_size) if self.config else 0

    @property
    def settings(self) -> Settings:
        """What two runs must share to be pooled."""
        about = {"env": self.task, "algo": self.method, "preset": self.group}
        return {**self.options, **about, "steps": self.budget}

    def until(self, steps: int) -> "Curve":
        """The run as if it had been asked for at most `steps`."""
        return replace(self, budget=min(steps, self.budget))
