"""Which runs a report shows, under what names and up to how many steps, and which it pools."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from shsodm_garage.errors import UserError, unknown
from shsodm_garage.report.data.curve import Curve, Measure, grouped
from shsodm_garage.report.data.sources import read_curves
from shsodm_garage.report.labels import canonical, setting_text, without_folders
from shsodm_garage.report.series import Series, relabelled
from shsodm_garage.settings import yaml_reader
from shsodm_garage.settings.config import KEYS
from shsodm_garage.store.csv_reader import plain_name

CONDITION = re.compile(r"([\w.-]+)\s*=\s*(\[.*?\]|\{.*\}|[^\s,()]+)|\b(edited)\b")
PUBLISHED_ROWS = "published"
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
    found, notes = read_curves(roots, curves, Y[y])
    if not found:
        where = ", ".join(map(str, roots))
        raise UserError("\n".join([f"no run under {where} has any results", *notes]))
    notes = list(map(without_folders, notes))
    found = choose(found, rows, envs, notes)
    if y == "deterministic" and all(c.is_substitute and c.config for c in found):
        raise UserError("--y deterministic needs evaluations: train with eval_every set")
    return pool(found if budget is None else _cut(found, budget, notes), notes), notes


class _Row:
    """`METHOD KEY=VALUE … as NAME`, in which every part is optional."""

    def __init__(self, text: str) -> None:
        choice, _, name = f" {text}".partition(" as ")
        self.text, self.name = text, name.strip()
        self.method = plain_name(CONDITION.sub("", choice))
        self.conditions = {
            (key or flag).lower().replace("-", "_"): value or "true"
            for key, value, flag in CONDITION.findall(choice)
        }
        for key in self.conditions.keys() - (keys := KEYS | {"folder", "edited"}):
            if not key.startswith("task."):  # An attribute of what a factory made.
                raise UserError(f"--rows {text!r}: {unknown('key', key, keys)}")

    def matches(self, curve: Curve) -> bool:
        """Whether the run has this method, with or without its label's marks, and these values."""
        method = self.method.removesuffix(plain_name(curve.measure.value))
        method = method if curve.config else method.removesuffix("outside")
        settings = {key.lower(): value for key, value in curve.settings.items()}
        settings |= {"seed": curve.seed, "edited": bool(curve.edits)}
        return method in ("", plain_name(curve.method)) and all(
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
    if wanted := [_Row(text) for text in rows if text != PUBLISHED_ROWS]:
        methods = ", ".join(sorted({curve.method for curve in chosen}))
        by_exactness = sorted(wanted, key=lambda row: (-len(row.conditions), -len(row.method)))
        found = [(c, next((row for row in by_exactness if row.matches(c)), None)) for c in chosen]
        for row in wanted:
            if all(row != taken for _, taken in found):
                raise UserError(f"--rows {row.text!r} is left with no run; the methods: {methods}")
        chosen = [replace(c, row=(wanted.index(row), row.name)) for c, row in found if row]
    if len(chosen) < len(curves):
        notes.append(f"Left out {len(curves) - len(chosen)} of {len(curves)} runs: not chosen")
    return chosen


def _cut(curves: list[Curve], budget: str | float, notes: list[str]) -> list[Curve]:
    """Each run up to the budget. Timing runs are not compared by return, so they stay whole."""
    steps = None if budget == "shortest" else _steps(budget)
    scored = sorted((s for s in pool(curves, []) if not s.first.is_timing), key=lambda s: -s.end)
    ends, kept = {s.task: steps or s.end for s in scored}, []
    for curve in curves:
        if curve.is_timing:
            kept.append(curve)
        elif curve.end >= (end := ends[curve.task]):
            kept.append(curve.until(end))
        else:
            notes.append(f"Left out {curve.name}: {curve.end:,} steps, short of {end:,}")
    if not kept:
        longest = max(curve.end for curve in curves)
        raise UserError(f"no run reaches --budget {budget}: the longest has {longest:,} steps")
    return kept


def _steps(budget: str | float) -> int:
    steps = yaml_reader.scalar(str(budget).lower().replace("k", "e3").replace("m", "e6"))
    if type(steps) not in (int, float) or not 1 <= steps < float("inf"):
        raise UserError(f"--budget takes a number of steps, as 1e6, or shortest; not {budget!r}")
    return round(steps)


def pool(curves: Sequence[Curve], notes: list[str]) -> list[Series]:
    """Runs with other settings, budgets, edits or kinds of return are other series."""
    alike = grouped(curves, lambda c: canonical([c.settings, c.edits, c.row, c.measure.name]))
    found = [Series(_one_curve_a_seed(alike[key], notes), "") for key in sorted(alike)]
    groups = grouped(found, lambda s: () if s.first.row else (not s.first.config, s.first.group))
    return [series for group in sorted(groups) for series in relabelled(groups[group])]


def _one_curve_a_seed(curves: list[Curve], notes: list[str]) -> list[Curve]:
    """A copy is no new seed, and a run that has just begun should not cut finished ones short."""
    by_seed: dict[int | bytes, Curve] = {}
    longest = max(curve.end for curve in curves)
    for curve in sorted(curves, key=lambda curve: -curve.end):
        seed = curve.returns.tobytes() if curve.seed is None else curve.seed
        if curve.end < curve.budget == longest:
            notes.append(f"Left out {curve.name}: unfinished, at {curve.end:,} steps")
        elif by_seed.setdefault(seed, curve) is not curve:
            notes.append(f"Left out {curve.name}: same seed as {by_seed[seed].name}")
    return sorted(by_seed.values(), key=lambda curve: (curve.seed or 0, curve.name))
