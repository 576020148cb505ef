"""Names for rows: the method, and whatever tells it apart from the rows beside it."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache

from shsodm_garage.errors import UserError
from shsodm_garage.report.data.curve import Curve, Settings
from shsodm_garage.report.data.paths import without_folders
from shsodm_garage.settings.config import CONFIGS
from shsodm_garage.settings.resolve import resolve

MAX_KEYS = 2  # Where more settings vary, a label names only its departures from the preset.


def steps_text(count: float) -> str:
    """A count of steps, as 300k or 1.5M."""
    if count < 1000:
        return f"{count:.0f}"
    return f"{count / 1e6:.3g}M" if count >= 999_500 else f"{count / 1e3:.3g}k"


def setting_text(key: str, value: object) -> str:
    """A value as a label shows it. Steps are in full where rounding would merge two budgets."""
    if key == "steps" and isinstance(value, int) and float(f"{value:.3g}") == value:
        return steps_text(value)
    return without_folders(value)


def departures(curve: Curve) -> list[str]:
    """The keys at which a run differs from today's preset: all of them, if that is gone."""
    preset = _preset(curve.group, curve.task, curve.method) if curve.config else {}
    return [key for key, value in curve.options.items() if value != preset.get(key, ...)]


@cache
def _preset(preset: str, env: str, algo: str) -> Settings:
    try:
        return resolve(preset=preset, env=env, algo=algo).learning_settings()
    except UserError:
        return {}


def varied_keys(curves: Sequence[Curve], within_tasks: bool = True) -> set[str]:
    """The settings that differ among runs of one preset. One method's runs may have other keys."""
    values = defaultdict(set)
    for curve in curves:
        for key, value in curve.settings.items():
            place = curve.task if within_tasks else None
            values[key, curve.group, place].add(_canonical(value))
    return {key for (key, *_), seen in values.items() if len(seen) > 1}


def task_differences(curves: Sequence[Curve]) -> dict[str, list[str]]:
    """Of runs on one task, whatever their methods: each one's value where the task differs."""
    forms = [curve.task_options for curve in curves if curve.task_options]
    keys = [key for form in forms for key in form]
    # task.wrappers names a wrapper that some lack, so its task.WRAPPER.ATTRIBUTE would say no more.
    keys = [key for key in keys if key.count(".") < 2 or all(key in form for form in forms)]
    values = {key: [_canonical(form.get(key)) for form in forms] for key in keys}
    return {key: found for key, found in values.items() if len(set(found)) > 1}


def _canonical(value: object) -> str:
    return json.dumps(value, sort_keys=True)


def name_rows(curves: Sequence[Curve]) -> list[str]:
    """A label for each of `curves`, which stand for one series each. On a task, none repeats."""
    families = defaultdict(list)
    for curve in curves:
        families[_method(curve), curve.is_timing].append(curve)
    varied = {key: _telling_keys(family) for key, family in families.items()}
    places = {(curve.task, curve.is_timing) for curve in curves}
    forms = {p: task_differences([c for c in curves if (c.task, c.is_timing) == p]) for p in places}
    labels = []
    seen: Counter[tuple[object, ...]] = Counter()
    for curve in curves:
        key = _method(curve), curve.is_timing
        shown, is_named = varied[key], bool(curve.row and curve.row[1])
        if len(shown - {"steps"}) > MAX_KEYS:
            shown = shown & {"steps", *departures(curve)}
        if curve.is_control and not is_named:  # Even alone, it must not pass for the method.
            shown = shown | {"hessian"}
        # Rows on the task's usual form keep their labels, which join them to their other tasks.
        for name, values in forms[curve.task, curve.is_timing].items():
            if 2 * values.count(_canonical(curve.options.get(name))) <= len(values):
                shown = shown | {name}
        parts = [f"{k}={setting_text(k, v)}" for k, v in curve.settings.items() if k in shown]
        if len({other.group for other in families[key]}) > 1:
            parts.insert(0, f"preset={curve.group}" if curve.config else curve.group)
        if curve.edits and not (is_named and all(other.edits for other in families[key])):
            parts.append("edited")
        seen[place := (key, curve.task, *parts)] += 1
        if seen[place] > 1:
            parts.append(f"variant {seen[place]}")
        labels.append(key[0] + (f" ({', '.join(parts)})" if parts else ""))
    return labels


def _telling_keys(family: list[Curve]) -> set[str]:
    """The tables give each row's steps, so a label needs them only if nothing else differs."""
    others = {_canonical([c.settings | {"steps": 0}, c.edits]) for c in family}
    return varied_keys(family) - ({"steps"} if len(others) == len(family) else set())


def marked(name: str, curve: Curve) -> str:
    """The name with the curve's kind of return, if that is not the report's."""
    return f"{name}, {curve.measure.value}" if curve.is_substitute else name


def _method(curve: Curve) -> str:
    name = curve.method.upper() if curve.config else curve.method
    if not curve.config and name.lower() in CONFIGS:
        name = f"{name.upper()}, outside"
    return marked(curve.row[1] if curve.row and curve.row[1] else name, curve)
