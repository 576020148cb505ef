"""The curve in one of our run folders."""

import re
from dataclasses import replace

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.report.data.curve import Axis, Curve, Measure
from shsodm_garage.settings.config import TASK_KEYS
from shsodm_garage.store.folder import PROGRESS, RunFolder
from shsodm_garage.store.progress import DETERMINISTIC_RETURN, RETURN, STEPS

CLOCKS: dict[Axis, str] = {"seconds": "Time/Epoch", "cpu_seconds": "Time/CPU"}
WEIGHTS = re.compile(r" ?#[0-9a-f]+|\[[^\]]*\]?")  # An array's checksum, or its few values.


def read_run(folder: RunFolder, name: str, wanted: Measure) -> Curve:
    """The run's `wanted` return, or its training return if it has made no evaluation."""
    config, rows, record = folder.read_config(), folder.read_progress(), folder.read_record()
    if not rows:
        has_file = (folder.path / PROGRESS).exists()
        raise UserError("it has no returns yet" if has_file else f"it has no {PROGRESS}")

    def column(key: str) -> np.ndarray:
        return np.array([float(row.get(key, "nan")) for row in rows])

    measure = wanted if np.isfinite(column(DETERMINISTIC_RETURN)).any() else Measure.TRAINING
    is_training, steps = measure is Measure.TRAINING, column(STEPS)
    returns = column(RETURN if is_training else DETERMINISTIC_RETURN)
    kept, notes = np.isfinite(returns) & (steps > 0), []
    if not kept.any():
        raise UserError(f"none of its {len(rows)} epochs has a finite return")
    if is_training and (gaps := (~np.isfinite(returns)).sum()):
        notes.append(f"{gaps} of {len(rows)} epochs have no finite return, and take a neighbour's")
    elif steps[kept][-1] < 0.9 * steps[-1]:
        notes.append(f"its last evaluation, at {steps[kept][-1]:,.0f} steps, stands for the rest")
    # A run that ends without returns has still spent its budget, and must not pass for unfinished.
    returns[-1], kept[-1] = returns[kept][-1], True

    axes: dict[Axis, np.ndarray] = {"steps": steps[kept]}
    for axis, key in CLOCKS.items():
        is_whole = axis == "seconds" or config.workers == 1  # The CPU time omits the workers'.
        if is_whole and (column(key) >= 0).all() and column(key).any():
            axes[axis] = column(key).cumsum()[kept]
    options = {key: value for key, value in config.learning_settings().items() if key != "seed"}
    built = record.get("task")  # What a factory made.
    attributes = {f"task.{key}": built[key] for key in built} if isinstance(built, dict) else {}
    task_options = {key: options[key] for key in TASK_KEYS if key != "env"} | attributes
    # The critic's epochs have several updates.
    updates = np.diff(steps // options.get("round_steps", 1), prepend=0)
    updates = np.where(updates, updates, np.nan) if "round_steps" in options else 1
    # The control's solver counts its calls to an operator that returns zero and costs nothing.
    products = column("Solver/Products") * (options.get("hessian") != "zero")
    # A network's first weights differ from seed to seed, which must not keep the seeds apart.
    edits = map(str, record.get("edited") or ())
    return replace(
        Curve(name, folder.path, measure, returns[kept], axes),
        task=config.env,
        method=config.algo,
        group=config.preset,
        seed=config.seed,
        budget=config.steps,
        notes=tuple(notes),
        config=config,
        options=options | attributes,
        task_options=None if config.has_factory and built is None else task_options,
        edits=tuple(WEIGHTS.sub("", edit) if ".parameters." in edit else edit for edit in edits),
        costs=np.column_stack([steps, column("Time/Direction") / updates, products]),
    )
