"""Which runs a report shows, under what names and up to how many steps, and which it pools."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from shsodm_garage.errors import UserError, unknown
from shsodm_garage.report.data.curve import DETERMINISTIC, RETURNS, TRAINING, Curve, grouped
from shsodm_garage.report.data.sources import read_curves
from shsodm_garage.report.labels import canonical, setting_text, short_name, without_folders
from shsodm_garage.report.series import Series, relabelled
from shsodm_garage.settings import yaml_reader
from shsodm_garage.settings.config import KEYS
from shsodm_garage.store.csv_reader import plain_name

CONDITION = re.compile(r"([\w.-]+)\s*=\s*(\[.*?\]|\{.*\}|[^\s,()]+)|\b(edited)\b")
PUBLISHED_ROWS = "published"
Y = {  # By `plain_name`. Any other is a column.
    "training": TRAINING,
    "evaluationaveragereturn": TRAINING,
    "deterministic": DETERMINISTIC,
    "deterministicaveragereturn": DETERMINISTIC,
}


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
    wanted = Y.get(plain_name(y), y)
    roots = [Path(root)] if isinstance(root, str | Path) else list(map(Path, root))
    found, notes = read_curves(roots, curves, wanted)
    if wanted in RETURNS:
        found = [replace(curve, is_substitute=curve.measure != wanted) for curve in found]
    else:
        notes += [f"Left out {c.name}: it has no column {y}" for c in found if not c.is_ours]
        found = [curve for curve in found if curve.is_ours]
    if not found:
        where = ", ".join(map(str, roots))
        raise UserError("\n".join([f"no run under {where} has any results", *notes[:3]]))
    notes = list(map(without_folders, notes))
    found = choose(found, rows, envs, notes)
    if all(curve.is_substitute and curve.is_ours for curve in found):
        raise UserError("--y deterministic needs evaluations: train with eval_every set")
    return pool(found if budget is None else _cut(found, budget, notes), notes), notes


class _Row:
    """`METHOD KEY=VALUE … as NAME`, in which every part is optional."""

    def __init__(self, text: str, keys: Collection[str]) -> None:
        choice, _, name = f" {text}".partition(" as ")
        self.text = text
        self.name = name.strip()
        self.method = plain_name(CONDITION.sub("", choice))
        self.conditions = {
            (key or flag).lower().replace("-", "_"): value or "true"
            for key, value, flag in CONDITION.findall(choice)
        }
        for key in self.conditions.keys() - keys:
            raise UserError(f"--rows {text!r}: {unknown('key', key, keys)}")

    def matches(self, curve: Curve) -> bool:
        """Whether the run has this method, with or without its label's marks, and these values."""
        method = self.method.removesuffix(plain_name(curve.measure))
        method = method if curve.is_ours else method.removesuffix("outside")
        settings = {key.lower(): value for key, value in curve.settings.items()}
        settings |= {"seed": curve.seed, "edited": bool(curve.edits)}
        return method in map(plain_name, ("", curve.method, short_name(curve.method))) and all(
            curve.path.resolve().is_relative_to(Path(text).resolve())
            if key == "folder"
            else key in settings and _equals(key, settings[key], text)
            for key, text in self.conditions.items()
        )


def _equals(key: str, value: object, text: str) -> bool:
    as_labelled = setting_text(key, value).lower() == text.lower()
    return as_labelled or yaml_reader.parse(text, f"--rows {key}") == value


def choose(
    curves: list[Curve], rows: Sequence[str], envs: Sequence[str], notes: list[str]
) -> list[Curve]:
    """The curves of these tasks and rows. One that fits several rows goes to the most exact."""
    tasks = {curve.task for curve in curves}
    envs = [name for text in envs for name in ([text] if text in tasks else text.split(","))]
    for env in set(envs) - tasks:
        raise unknown("task", env, tasks)
    chosen = [curve for curve in curves if not envs or curve.task in envs]
    # The runs bring the keys of a researcher's rule, and the attributes of what a factory made.
    keys = {*KEYS, "folder", "edited", *(key.lower() for c in curves for key in c.options)}
    if wanted := [_Row(text, keys) for text in rows if text != PUBLISHED_ROWS]:
        methods = ", ".join(sorted({curve.method for curve in chosen}))
        by_exactness = sorted(wanted, key=lambda row: (-len(row.conditions), -len(row.method)))
        found = grouped(chosen, lambda c: next((x for x in by_exactness if x.matches(c)), None))
        chosen = []
        for place, row in enumerate(wanted):
            if row not in found:
                raise UserError(f"--rows {row.text!r} is left with no run; the methods: {methods}")
            chosen += [replace(curve, row=(place, row.name)) for curve in found[row]]
    if len(chosen) < len(curves):
        notes.append(f"Left out {len(curves) - len(chosen)} of {len(curves)} runs: not chosen")
    return chosen


def _cut(curves: list[Curve], budget: str | float, notes: list[str]) -> list[Curve]:
    """Each run up to the budget. Timing runs are not compared by return, so they stay whole."""
    steps = None if budget == "shortest" else _steps(budget)
    kept = [curve for curve in curves if curve.is_timing]
    for here in grouped((c for c in curves if not c.is_timing), lambda c: c.task).values():
        end = steps or min(series.end for series in pool(here, []))
        kept += [replace(c, budget=end, is_finished=True) for c in until(here, end, notes)]
    if not kept:
        raise UserError("\n".join([f"no run was measured at --budget {budget}", *notes[-3:]]))
    return kept


def _steps(budget: str | float) -> int:
    steps = yaml_reader.scalar(str(budget).lower().replace("k", "e3").replace("m", "e6"))
    if type(steps) not in (int, float) or not 1 <= steps < float("inf"):
        raise UserError(f"--budget takes a number of steps, as 1e6, or shortest; not {budget!r}")
    return round(steps)


def until(curves: Sequence[Curve], end: int, notes: list[str]) -> list[Curve]:
    """Those that were measured at `end`, cut there."""
    notes += [
        f"Left out {c.name}: measured from {c.steps[0]:,.0f} to {c.end:,} steps, not at {end:,}"
        for c in curves
        if not c.covers(end)
    ]
    return [curve.until(end) for curve in curves if curve.covers(end)]


def pool(curves: Sequence[Curve], notes: list[str]) -> list[Series]:
    """Runs with other settings, budgets, edits or kinds of return are other series."""
    alike = grouped(curves, lambda c: canonical([c.settings, c.edits, c.row, c.measure]))
    return relabelled([_series(alike[key], notes) for key in sorted(alike)])


def _series(curves: list[Curve], notes: list[str]) -> Series:
    """A copy is no new seed, and a run that has just begun should not cut finished ones short."""
    by_seed: dict[int | Path, Curve] = {}
    has_finished = any(curve.is_finished for curve in curves)
    for curve in sorted(curves, key=lambda curve: -curve.end):
        seed = curve.path.resolve() if curve.seed is None else curve.seed
        if has_finished and not curve.is_finished:
            notes.append(f"Left out {curve.name}: unfinished, at {curve.end:,} steps")
        elif by_seed.setdefault(seed, curve) is not curve:
            notes.append(f"Left out {curve.name}: same seed as {by_seed[seed].name}")
    *others, last = by_seed.values()
    if last.end < (most := max(last.budget, *(curve.end for curve in by_seed.values()))):
        last = last.noted(f"it ends at {last.end:,} of {most:,} steps, and so does its row")
    kept = until([*others, last], last.end, notes)
    return Series(sorted(kept, key=lambda curve: (curve.seed or 0, curve.name)))
