"""Names for rows: the method, and whatever tells it apart from the rows beside it."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache

from shsodm_garage.errors import UserError
from shsodm_garage.report.data.curve import Curve, Settings, grouped
from shsodm_garage.settings.config import CONFIGS
from shsodm_garage.settings.resolve import resolve

MAX_KEYS = 2  # Where more settings vary, a label names only its departures from the preset.
# From the root of a POSIX, Windows or home path to its last separator. A closing quote ends it.
FOLDERS = re.compile(
    r"""(?<![^\s'"=:,(\[])(?:(?:[A-Za-z]:|~\w*)[/\\]|/(?=\S)|\\\\)(?:(?:[^'"]|\b'\b)*[/\\]\b)?"""
)


def without_folders(value: object) -> str:
    """The value as text to publish, with each absolute path in it cut to its last part."""
    return FOLDERS.sub("…/", str(value))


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


def differences(settings: Iterable[Settings | None]) -> dict[str, list[str]]:
    """The keys at which the known settings differ, with each one's value as JSON."""
    known = list(filter(None, settings))
    keys = dict.fromkeys(key for each in known for key in each)
    # task.wrappers names a wrapper that some lack, so its task.WRAPPER.ATTRIBUTE would say no more.
    kept = [key for key in keys if key.count(".") < 2 or all(key in each for each in known)]
    values = {key: [canonical(each.get(key)) for each in known] for key in kept}
    return {key: found for key, found in values.items() if len(set(found)) > 1}


def canonical(value: object) -> str:
    """Text that equal values share."""
    return json.dumps(value, sort_keys=True)


def name_rows(curves: Sequence[Curve]) -> list[str]:
    """A label for each of `curves`, which stand for one series each. On a task, none repeats."""
    families = grouped(curves, lambda curve: (_method(curve), curve.is_timing))
    places = grouped(curves, lambda curve: (curve.task, curve.is_timing))
    varied = {key: _telling_keys(family) for key, family in families.items()}
    forms = {key: differences(c.task_options for c in here) for key, here in places.items()}
    labels = []
    seen: Counter[tuple[object, ...]] = Counter()
    for curve in curves:
        key = _method(curve), curve.is_timing
        shown, is_named = set(varied[key]), bool(curve.row and curve.row[1])
        if len(shown - {"steps"}) > MAX_KEYS:
            shown &= {"steps", *departures(curve)}
        if curve.is_control and not is_named:  # Even alone, it must not pass for the method.
            shown.add("hessian")
        # Rows on the task's usual form keep their labels, which join them to their other tasks.
        for name, values in forms[curve.task, curve.is_timing].items():
            if 2 * values.count(canonical(curve.options.get(name))) <= len(values):
                shown.add(name)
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
    alike = grouped(family, lambda curve: (curve.group, curve.task)).values()
    keys = {key for curves in alike for key in differences(c.settings for c in curves)}
    keys = {key for key in keys if not key.startswith("task.")}  # Some runs may not record them.
    others = {canonical([curve.settings | {"steps": 0}, curve.edits]) for curve in family}
    return keys - {"steps"} if len(others) == len(family) else keys


def marked(name: str, curve: Curve) -> str:
    """The name with the curve's kind of return, if that is not the report's."""
    return f"{name}, {curve.measure.value}" if curve.is_substitute else name


def _method(curve: Curve) -> str:
    name = curve.method.upper() if curve.config else curve.method
    if not curve.config and name.lower() in CONFIGS:
        name = f"{name.upper()}, outside"
    return marked(curve.row[1] if curve.row and curve.row[1] else name, curve)
