"""From the paths that a report is given to its series."""

import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from shsodm_garage.errors import UserError, unknown
from shsodm_garage.report import selection
from shsodm_garage.report.data.curve import Curve, Measure
from shsodm_garage.report.data.sources import read_curves
from shsodm_garage.report.series import Series, relabelled

Y = {"training": Measure.TRAINING, "deterministic": Measure.DETERMINISTIC}


def load_series(
    root: Path | Sequence[Path],
    *,
    y: str = "training",
    rows: Sequence[str] = (),
    envs: Sequence[str] = (),
    budget: str | float | None = None,
    curves: Sequence[Sequence[str | Path]] = (),
) -> tuple[list[Series], list[str]]:
    """The series in display order, and a note on each run left out. See `write_report`."""
    if y not in Y:
        raise unknown("return", y, Y)
    roots = [Path(root)] if isinstance(root, str | Path) else list(map(Path, root))
    steps = None if budget in (None, selection.SHORTEST) else selection.parse_budget(budget or 0)
    found, notes = read_curves(roots, curves, Y[y])
    if not found:
        where = ", ".join(map(str, roots))
        raise UserError("\n".join([f"no run under {where} has any results", *notes]))
    found = selection.choose(found, rows, envs, notes)
    if y == "deterministic" and all(c.is_substitute and c.config for c in found):
        raise UserError("--y deterministic needs evaluations: train with eval_every set")
    if budget is not None:
        scored = [s for s in pool(found, []) if not s.first.is_timing]
        ends = {s.task: steps or s.end for s in sorted(scored, key=lambda s: -s.end)}
        longest = max(curve.end for curve in found)
        if not (found := selection.cut(found, ends, notes)):
            raise UserError(f"no run reaches --budget {budget}: the longest has {longest:,} steps")
    return pool(found, notes), notes


def pool(curves: Sequence[Curve], notes: list[str]) -> list[Series]:
    """Runs with other settings, budgets, edits or kinds of return are other series."""
    alike = defaultdict(list)
    for curve in curves:
        key = [curve.settings, curve.edits, curve.row, curve.measure.name]
        alike[json.dumps(key, sort_keys=True)].append(curve)
    groups = defaultdict(list)
    for _, runs in sorted(alike.items()):
        group = (False, "") if runs[0].row else (not runs[0].config, runs[0].group)
        groups[group].append(Series(_one_curve_a_seed(runs, notes), ""))
    return [series for group in sorted(groups) for series in relabelled(groups[group])]


def _one_curve_a_seed(curves: list[Curve], notes: list[str]) -> list[Curve]:
    """A copy is no new seed, and a run that has just begun should not cut finished ones short."""
    by_seed: dict[int | bytes, Curve] = {}
    any_complete = any(curve.is_complete for curve in curves)
    for curve in sorted(curves, key=lambda curve: -curve.end):
        seed = curve.returns.tobytes() if curve.seed is None else curve.seed
        if any_complete and not curve.is_complete:
            notes.append(f"Left out {curve.name}: unfinished, at {curve.end:,} steps")
        elif by_seed.setdefault(seed, curve) is not curve:
            notes.append(f"Left out {curve.name}: same seed as {by_seed[seed].name}")
    return sorted(by_seed.values(), key=lambda curve: (curve.seed or 0, curve.name))
