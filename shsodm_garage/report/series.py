"""Runs, grouped into series whose runs differ in their seed alone."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shsodm_garage.errors import UserError
from shsodm_garage.report import selection
from shsodm_garage.report.curves import Curve
from shsodm_garage.report.labels import departures, name_rows
from shsodm_garage.report.sources import read_curves
from shsodm_garage.settings.config import CONFIGS, BaseConfig
from shsodm_garage.settings.resolve import PAPER_ENVS


@dataclass(frozen=True)
class Series:
    curves: list[Curve]
    label: str

    @property
    def config(self) -> BaseConfig:
        return self.curves[0].config

    @property
    def end(self) -> int:
        """The probes that every run has reached."""
        return min(curve.end for curve in self.curves)

    @property
    def is_outside(self) -> bool:
        return self.curves[0].is_outside

    @property
    def seeds(self) -> str:
        """Another library's file may not say which seed it had."""
        return " ".join(str(c.config.seed) if c.config.seed >= 0 else "?" for c in self.curves)


def load_series(
    root: Path | Sequence[Path],
    *,
    rows: Sequence[str] = (),
    envs: Sequence[str] = (),
    budget: str | float | None = None,
    curves: Sequence[Sequence[str | Path]] = (),
) -> tuple[list[Series], list[str]]:
    """The series under `root` in display order, and a note on each run that was left out.

    The keywords are the flags of `shsodm report`, which docs/report.md describes.
    """
    roots = [Path(root)] if isinstance(root, str | Path) else list(map(Path, root))
    steps = None if budget in (None, selection.SHORTEST) else selection.parse_budget(budget or 0)
    found, notes = read_curves(roots, curves)
    where = ", ".join(map(str, roots))
    if not found:
        raise UserError("\n".join([f"no run under {where} has any results", *notes]))
    found = selection.choose(found, rows, envs, notes)
    if budget is not None:
        scored = [s for s in pool(found, []) if s.config.purpose == "returns"]
        ends = {s.config.env: s.end for s in sorted(scored, key=lambda s: -s.end)}
        longest = max(curve.end for curve in found)
        found = selection.cut(found, dict.fromkeys(ends, steps) if steps else ends, notes)
        if not found:
            raise UserError(f"no run reaches --budget {budget}: the longest has {longest:,} steps")
    return pool(found, notes), notes


def pool(curves: Sequence[Curve], notes: list[str]) -> list[Series]:
    """Runs with other settings, another budget or other edits are other series."""
    groups = defaultdict(list)
    for curve in curves:
        groups[json.dumps([curve.settings, curve.edits, curve.row], sort_keys=True)].append(curve)
    presets = defaultdict(list)
    for _, group in sorted(groups.items()):
        apart = (False, "") if group[0].row else (group[0].is_outside, group[0].config.preset)
        presets[apart].append(Series(_one_curve_a_seed(group, notes), ""))
    return [series for preset in sorted(presets) for series in relabelled(presets[preset])]


def relabelled(everyone: Sequence[Series]) -> list[Series]:
    """The series in display order, with labels that tell just these apart."""
    labels = name_rows([series.curves[0] for series in everyone])
    named = [Series(s.curves, label) for s, label in zip(everyone, labels, strict=True)]
    places = {label: place for place, label in enumerate(row_labels(named))}
    return sorted(named, key=lambda s: (task_order(s.config.env), places[s.label]))


def _one_curve_a_seed(curves: list[Curve], notes: list[str]) -> list[Curve]:
    """A copy is no new seed, and a run that has just begun should not cut finished ones short."""
    by_seed: dict[Any, Curve] = {}
    any_complete = any(curve.is_complete for curve in curves)
    for curve in sorted(curves, key=lambda curve: -curve.end):
        seed = curve.config.seed if curve.config.seed >= 0 else curve.returns.tobytes()
        if any_complete and not curve.is_complete:
            notes.append(f"Left out {curve.name}: unfinished, at {curve.end:,} steps")
        elif by_seed.setdefault(seed, curve) is not curve:
            notes.append(f"Left out {curve.name}: same seed as {by_seed[seed].name}")
    return sorted(by_seed.values(), key=lambda curve: curve.config.seed)


def task_order(env: str) -> tuple[int, str]:
    return PAPER_ENVS.index(env) if env in PAPER_ENVS else len(PAPER_ENVS), env


def method_order(series: Series) -> tuple[int, str]:
    is_ours = series.config.algo in CONFIGS and not series.is_outside
    return list(CONFIGS).index(series.config.algo) if is_ours else len(CONFIGS), series.label


def tasks(series: Sequence[Series]) -> list[str]:
    return sorted({s.config.env for s in series}, key=task_order)


def row_labels(series: Sequence[Series]) -> list[str]:
    """In the order that the user chose, or else by method, with the preset's own settings first."""

    def order(s: Series) -> tuple[Any, ...]:
        curve, (method, label) = s.curves[0], method_order(s)
        distance = bool(curve.edits), curve.is_control, bool(departures(curve))
        return curve.row[0] if curve.row else 0, method, distance, -s.config.steps, label

    return list(dict.fromkeys(s.label for s in sorted(series, key=order)))
