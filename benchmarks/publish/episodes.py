"""A final return as its two factors: how long the episodes last, and what a step earns."""

from dataclasses import replace

import numpy as np

from shsodm_garage.report.data.curve import Curve
from shsodm_garage.report.formats import Table
from shsodm_garage.report.series import FINAL_SHARE, Series
from shsodm_garage.store.folder import PROGRESS
from shsodm_garage.store.progress import EPISODES, RETURN, STEPS, read_columns


def episodes_table(series: list[Series]) -> Table:
    """One task's runs. Those that kept no count of episodes are left out."""
    (env,) = {s.task for s in series}
    rows = []
    for one in series:
        found = [(curve, pair) for curve in one.curves if (pair := length_and_pace(curve))]
        if found:
            curves, pairs = zip(*found, strict=True)
            lengths, paces = np.array(pairs).T
            seeds = replace(one, curves=list(curves)).seeds
            rows.append([one.label, seeds, _each(lengths, 0), _each(paces, 2)])
    caption = f"{env} over the last tenth of the steps, in the runs that kept a count of episodes."
    return Table(caption, ["Method", "Seeds", "Episode length", "Reward per step"], rows)


def length_and_pace(curve: Curve) -> tuple[float, float] | None:
    columns = read_columns(curve.path / PROGRESS) if curve.is_ours else {}
    if EPISODES not in columns:
        return None
    ends, counts, returns = (columns[key] for key in (STEPS, EPISODES, RETURN))
    steps = np.diff(ends, prepend=0)
    last = (ends > (1 - FINAL_SHARE) * curve.end) & (ends - steps < curve.end)
    total = steps[last].sum()
    return total / counts[last].sum(), (counts * returns)[last].sum() / total


def _each(values: np.ndarray, digits: int) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)
