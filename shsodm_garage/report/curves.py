"""One run's learning curve, and how it is read from a run folder."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.store.folder import PROGRESS, RETURN, STEPS, RunFolder

WEIGHTS = re.compile(r" ?#[0-9a-f]+|\[[^\]]*\]?")  # An array's checksum, or its few values.


@dataclass(frozen=True)
class Curve:
    """One run, by epoch."""

    name: str
    config: BaseConfig
    steps: np.ndarray  # Probes so far, at each epoch's end.
    returns: np.ndarray
    direction_seconds: np.ndarray  # For one policy update.
    products: np.ndarray
    seconds: np.ndarray | None = None  # Wall-clock time so far, if every epoch logged it.
    cpu_seconds: np.ndarray | None = None
    path: Path | None = None
    # Another library's. Its config has the task, seed and budget, the method's name for `algo`, and
    # for `preset` the name of the folder that holds its task's.
    is_outside: bool = False
    edits: tuple[str, ...] = ()  # How a launcher's parts departed from the config.
    remarks: tuple[str, ...] = ()
    row: tuple[int, str] | None = None  # The place and the name that the user gave it.

    @property
    def is_complete(self) -> bool:
        return bool(self.steps[-1] >= self.config.steps)

    @property
    def end(self) -> int:
        """Without the last epoch's overshoot."""
        return int(min(self.steps[-1], self.config.steps))

    @property
    def is_control(self) -> bool:
        return getattr(self.config, "hessian", None) == "zero"

    @property
    def update_batch(self) -> int:
        """The states behind one policy update."""
        return getattr(self.config, "step_states", self.config.batch_size)

    @property
    def settings(self) -> dict[str, Any]:
        """What two runs must share to be pooled."""
        config = self.config
        about = {"env": config.env, "algo": config.algo, "steps": config.steps}
        if self.is_outside:
            return about | {"preset": config.preset}
        values = config.learning_settings() | about
        del values["seed"]
        return values | {"preset": config.preset}

    def until(self, steps: int) -> "Curve":
        """The run as if it had been asked for at most `steps`."""
        update = {"steps": min(steps, self.config.steps)}
        return replace(self, config=self.config.model_copy(update=update))

    def against(self, clock: str) -> "Curve":
        """The run with `seconds` or `cpu_seconds` in the place of its probes."""
        return replace(self, steps=getattr(self, clock))


def read_run(folder: RunFolder, name: str) -> Curve:
    config, rows = folder.read_config(), folder.read_progress()

    def column(key: str) -> np.ndarray:
        return np.array([float(row.get(key, "nan")) for row in rows])

    def clock(key: str) -> np.ndarray | None:
        seconds = column(key)
        return seconds.cumsum()[kept] if (seconds >= 0).all() and seconds.any() else None

    if not rows:
        has_file = (folder.path / PROGRESS).exists()
        raise UserError("it has no returns yet" if has_file else f"it has no {PROGRESS}")
    steps, returns = column(STEPS), column(RETURN)
    kept = np.isfinite(returns) & (steps > 0)
    if not kept.any():
        raise UserError(f"none of its {len(rows)} epochs has a finite return")
    remarks = []
    if gaps := int((~np.isfinite(returns)).sum()):
        remarks.append(
            f"{gaps} of {len(rows)} epochs have no finite return, and take a neighbour's"
        )
    # A run that ends without returns has still spent its budget, and must not pass for unfinished.
    returns[-1], kept[-1] = returns[kept][-1], True
    updates = np.ones(len(steps))
    if round_steps := getattr(config, "round_steps", None):  # The critic's epochs have several.
        updates = np.diff(steps // round_steps, prepend=0)
    curve = Curve(
        name,
        config,
        steps[kept],
        returns[kept],
        direction_seconds=(column("Time/Direction") / np.where(updates, updates, np.nan))[kept],
        products=column("Solver/Products")[kept],
        seconds=clock("Time/Epoch"),
        cpu_seconds=clock("Time/CPU") if config.workers == 1 else None,  # It omits the workers'.
        path=folder.path,
        edits=tuple(_seedless(str(edit)) for edit in folder.read_record().get("edited") or ()),
        remarks=tuple(remarks),
    )
    # The control's solver counts its calls to an operator that returns zero and costs nothing.
    return replace(curve, products=0 * curve.products) if curve.is_control else curve


def _seedless(edit: str) -> str:
    """A network's first weights differ from seed to seed, which must not keep the seeds apart."""
    return WEIGHTS.sub("", edit) if ".parameters." in edit else edit
