"""Run folders, grouped into series whose runs differ in their seed alone."""

import json
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from shsodm_garage.errors import UserError
from shsodm_garage.settings.config import CONFIGS, Config
from shsodm_garage.settings.resolve import PAPER_ENVS
from shsodm_garage.store.folder import RETURN, STEPS, RunFolder, find_runs


@dataclass(frozen=True)
class Curve:
    """One run, by epoch."""

    name: str
    config: Config
    steps: np.ndarray  # Probes so far, at each epoch's end.
    returns: np.ndarray
    direction_seconds: np.ndarray
    products: np.ndarray

    @property
    def is_complete(self) -> bool:
        return bool(self.steps[-1] >= self.config.steps)

    @property
    def end(self) -> int:
        """Without the last epoch's overshoot."""
        return int(min(self.steps[-1], self.config.steps))

    def until(self, steps: int) -> "Curve":
        """The run as if it had been asked for at most `steps`."""
        update = {"steps": min(steps, self.config.steps)}
        return replace(self, config=self.config.model_copy(update=update))


@dataclass(frozen=True)
class Series:
    curves: list[Curve]
    label: str

    @property
    def config(self) -> Config:
        return self.curves[0].config

    @property
    def end(self) -> int:
        """The probes that every run has reached."""
        return min(curve.end for curve in self.curves)


def load_series(root: Path) -> tuple[list[Series], list[str]]:
    """The series under `root` in display order, and a note on each run that was left out."""
    if not root.is_dir():
        raise UserError(f"{root} is not a folder")
    groups, notes = defaultdict(list), []
    for folder in find_runs(root):
        name = folder.path.relative_to(root).as_posix()
        try:
            curve = _read_curve(folder, name)
        except (UserError, OSError) as error:
            notes.append(f"Left out {name}: {error}")
            continue
        groups[json.dumps(_settings(curve.config), sort_keys=True)].append(curve)
    if not groups:
        raise UserError("\n".join([f"no run under {root} has any results", *notes]))
    kept = [_one_curve_a_seed(curves, notes) for _, curves in sorted(groups.items())]
    configs = [curves[0].config for curves in kept]
    series = [Series(curves, _label(curves[0].config, configs)) for curves in kept]
    return sorted(series, key=_display_order), notes


def _read_curve(folder: RunFolder, name: str) -> Curve:
    config, rows = folder.read_config(), folder.read_progress()
    keys = (STEPS, RETURN, "Time/Direction", "Solver/Products")
    try:
        table = np.array([[float(row.get(key) or "nan") for key in keys] for row in rows])
    except ValueError as error:
        raise UserError(f"progress.csv is damaged: {error}") from None
    table = table.reshape(-1, len(keys))
    table = table[np.isfinite(table[:, :2]).all(1)]
    if len(table) == 0:
        raise UserError("it has no returns yet")
    if (np.diff(table[:, 0], prepend=0) <= 0).any():
        raise UserError("TotalEnvSteps does not rise from row to row")
    return Curve(name, config, *table.T)


def _one_curve_a_seed(curves: list[Curve], notes: list[str]) -> list[Curve]:
    """A copy is no new seed, and a run that has just begun should not cut finished ones short."""
    by_seed: dict[int, Curve] = {}
    any_complete = any(curve.is_complete for curve in curves)
    for curve in sorted(curves, key=lambda curve: -curve.end):
        if any_complete and not curve.is_complete:
            notes.append(f"Left out {curve.name}: unfinished, at {curve.end:,} steps")
        elif by_seed.setdefault(curve.config.seed, curve) is not curve:
            notes.append(f"Left out {curve.name}: same seed as {by_seed[curve.config.seed].name}")
    return [by_seed[seed] for seed in sorted(by_seed)]


def _settings(config: Config) -> dict[str, Any]:
    return {**config.learning_settings(), "seed": None, "preset": config.preset}


def _label(config: Config, everyone: list[Config]) -> str:
    """The algorithm, and each setting that tells its variants apart on some task."""
    values = defaultdict(set)
    for other in everyone:
        if all(
            getattr(other, key) == getattr(config, key) for key in ("algo", "preset", "purpose")
        ):
            for key, value in _settings(other).items():
                values[key, other.env].add(json.dumps(value, sort_keys=True))
    varied = {key for (key, _), seen in values.items() if len(seen) > 1}
    parts = [f"{key}={value}" for key, value in _settings(config).items() if key in varied]
    return config.algo.upper() + (f" ({', '.join(parts)})" if parts else "")


def task_order(env: str) -> tuple[int, str]:
    return PAPER_ENVS.index(env) if env in PAPER_ENVS else len(PAPER_ENVS), env


def method_order(series: Series) -> tuple[int, str]:
    return list(CONFIGS).index(series.config.algo), series.label


def _display_order(series: Series) -> tuple[Any, ...]:
    return series.config.preset, task_order(series.config.env), method_order(series)
