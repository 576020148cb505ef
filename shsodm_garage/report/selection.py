"""Which runs a report shows, under what names, and up to how many steps."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from shsodm_garage.errors import UserError, unknown
from shsodm_garage.report.data.curve import Curve
from shsodm_garage.report.labels import setting_text
from shsodm_garage.settings import yaml_reader
from shsodm_garage.settings.config import KEYS
from shsodm_garage.store.csv_reader import plain_name

CONDITION = re.compile(r"([\w.-]+)\s*=\s*(\[.*?\]|\{.*\}|[^\s,()]+)|\b(edited)\b")
SUFFIXES = {"k": 1e3, "m": 1e6}
PUBLISHED_ROWS, SHORTEST = "published", "shortest"


@dataclass(frozen=True)
class Row:
    """`METHOD KEY=VALUE … as NAME`, in which every part is optional."""

    text: str
    method: str
    conditions: dict[str, str]
    name: str

    @classmethod
    def parse(cls, text: str) -> "Row":
        choice, _, name = f" {text}".partition(" as ")
        conditions = {
            (key or flag).lower().replace("-", "_"): value or "true"
            for key, value, flag in CONDITION.findall(choice)
        }
        keys = KEYS | {"folder", "edited"}
        for key in conditions.keys() - keys:
            if not key.startswith("task."):  # An attribute of what a factory made.
                raise UserError(f"--rows {text!r}: {unknown('key', key, keys)}")
        return cls(text, plain_name(CONDITION.sub("", choice)), conditions, name.strip())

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
    if wanted := [Row.parse(text) for text in rows if text != PUBLISHED_ROWS]:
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


def cut(curves: list[Curve], budgets: dict[str, int], notes: list[str]) -> list[Curve]:
    """Cut each run to its task's budget. Timing runs are not compared by return, so they stay."""
    kept = []
    for curve in curves:
        if curve.is_timing:
            kept.append(curve)
        elif curve.end >= (budget := budgets[curve.task]):
            kept.append(curve.until(budget))
        else:
            notes.append(f"Left out {curve.name}: {curve.end:,} steps, short of {budget:,}")
    return kept


def parse_budget(budget: str | float) -> int:
    """The steps in a text such as 1e6 or 300k."""
    text = str(budget).strip().lower()
    try:
        steps = float(text[:-1]) * SUFFIXES[text[-1]] if text[-1:] in SUFFIXES else float(text)
        if steps >= 1:
            return round(steps)
    except (ValueError, OverflowError):
        pass
    raise UserError(f"--budget takes a number of steps, such as 1e6, or {SHORTEST}; not {budget!r}")


def parse_levels(levels: Sequence[str | float], tasks: Sequence[str]) -> dict[str, float]:
    """The return to reach on each task, from `RETURN` for them all and `TASK=RETURN` for one."""
    found: dict[str, float] = {}
    for text in sorted(map(str, levels), key=lambda text: "=" in text):
        task, _, number = text.rpartition("=")
        if task and task not in tasks:
            raise unknown("task", task, tasks)
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?", number.strip()):
            raise UserError(f"--reach takes RETURN or TASK=RETURN, not {text!r}")
        found |= dict.fromkeys([task] if task else tasks, float(number))
    return found
