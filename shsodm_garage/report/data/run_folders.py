"""The curve in one of our run folders."""

import re
from dataclasses import replace

import numpy as np

from shsodm_garage.errors import UserError, unknown
from shsodm_garage.report.data.curve import DETERMINISTIC, TRAINING, Axis, Curve
from shsodm_garage.settings.config import FACTORY, TASK_KEYS
from shsodm_garage.store.csv_reader import plain_name
from shsodm_garage.store.folder import PROGRESS, RunFolder
from shsodm_garage.store.progress import DETERMINISTIC_RETURN, RETURN, STEPS, read_columns

COLUMNS = {TRAINING: RETURN, DETERMINISTIC: DETERMINISTIC_RETURN}
CLOCKS: dict[Axis, str] = {"seconds": "Time/Epoch", "cpu_seconds": "Time/CPU"}
WEIGHTS = re.compile(r" ?#[0-9a-f]+|\[[^\]]*\]?")  # An array's checksum, or its few values.


def read_run(folder: RunFolder, name: str, wanted: str) -> Curve:
    """The `wanted` return or column. A run that made no evaluation gives its training return."""
    config = folder.read_config()
    record = folder.read_record()
    if not (columns := read_columns(folder.path / PROGRESS)):
        raise UserError(f"it has no rows in {PROGRESS}")
    steps = columns[STEPS]
    absent = np.full(len(steps), np.nan)
    if wanted == DETERMINISTIC and not np.isfinite(columns.get(DETERMINISTIC_RETURN, absent)).any():
        wanted = TRAINING
    key = COLUMNS.get(wanted) or {plain_name(x): x for x in columns}.get(plain_name(wanted))
    if not key:
        raise unknown("column", wanted, columns)
    values = columns[key]
    if not (rows := np.flatnonzero(np.isfinite(values) & (steps > 0))).size:
        raise UserError(f"none of its {len(steps)} epochs has a finite {key}")

    curve = Curve(name, folder.path, wanted if wanted in COLUMNS else key, values[rows], {})
    if wanted == TRAINING and (gaps := (~np.isfinite(values)).sum()):
        curve = curve.noted(f"{gaps} of {len(steps)} epochs have no return, and take a neighbour's")
        rows[-1] = len(steps) - 1  # It has still spent those steps.
    axes: dict[Axis, np.ndarray] = {"steps": steps[rows]}
    for axis, clock in CLOCKS.items():
        spent = columns.get(clock, absent)
        is_whole = axis == "seconds" or config.workers == 1  # The CPU time omits the workers'.
        if is_whole and (spent >= 0).all() and spent.any():
            axes[axis] = spent.cumsum()[rows]

    options = config.learning_settings()
    del options["seed"]
    built = record.get("task")  # What a factory made.
    attributes = {f"task.{key}": built[key] for key in built} if isinstance(built, dict) else {}
    task_options = {key: options[key] for key in TASK_KEYS if key != "env"} | attributes
    costs = [columns.get(key, absent) for key in ("Time/Direction", "Solver/Products")]
    seconds, products = np.ma.masked_invalid(costs).mean(1).filled(np.nan)
    if "round_steps" in options:  # The critic's epochs have several updates.
        seconds *= options["round_steps"] * len(steps) / steps[-1]
    # A network's first weights differ from seed to seed, which must not keep the seeds apart.
    edits = sorted(map(str, record.get("edited") or ()))
    curve = replace(
        curve,
        axes=axes,
        task=config.env,
        method=config.algo,
        group=config.preset,
        seed=config.seed,
        options=options | attributes,
        task_options=None if config.env.endswith(FACTORY) and built is None else task_options,
        budget=config.steps,
        is_finished=steps[-1] >= config.steps,
        edits=tuple(WEIGHTS.sub("", edit) if ".parameters." in edit else edit for edit in edits),
        # The control's solver counts its calls to an operator that returns zero and costs nothing.
        cost=(seconds, products * (options.get("hessian") != "zero")),
    )
    # A run goes on to the end of the epoch that reaches its budget.
    return curve.until(config.steps) if curve.covers(config.steps) else curve
