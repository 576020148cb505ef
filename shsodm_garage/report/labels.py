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

MAX_KEYS = 2  # Where more settings vary, a label names only as many as tell its row apart.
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


def assignments(curve: Curve, keys: Iterable[str]) -> list[str]:
    """Those of these settings that the run has, as KEY=VALUE."""
    shown = set(keys)
    return [f"{key}={setting_text(key, x)}" for key, x in curve.settings.items() if key in shown]


def departures(curve: Curve) -> set[str]:
    """The keys at which a run differs from today's preset: all of them, if that is gone."""
    # A researcher's rule stands where SHSODM's does. To resolve its own name would import it.
    algo = curve.method if curve.method in CONFIGS else "shsodm"
    preset = _preset(curve.group, curve.task, algo) if curve.is_ours else {}
    return {key for key, value in curve.options.items() if value != preset.get(key, ...)} - {"algo"}


@cache
def _preset(preset: str, env: str, algo: str) -> Settings:
    try:
        return resolve(preset=preset, env=env, algo=algo).learning_settings()
    except UserError:
        return {}


def differences(settings: Iterable[Settings | None]) -> set[str]:
    """The keys at which the known settings differ."""
    known = list(filter(None, settings))
    # task.wrappers names a wrapper that some lack, so its task.WRAPPER.ATTRIBUTE would say no more.
    keys = {k for each in known for k in each if k.count(".") < 2 or all(k in x for x in known)}
    return {key for key in keys if len({canonical(each.get(key)) for each in known}) > 1}


def canonical(value: object) -> str:
    """Text that equal values share."""
    return json.dumps(value, sort_keys=True)


def name_rows(curves: Sequence[Curve]) -> list[str]:
    """A label for each of `curves`, which stand for one series each. On a task, none repeats."""
    names = [_name(curve, curves) for curve in curves]
    families = grouped(zip(names, curves, strict=True), lambda pair: pair[0])
    telling = {name: _telling_keys([c for _, c in pairs]) for name, pairs in families.items()}
    labels = []
    seen: Counter[tuple[str, ...]] = Counter()
    for name, curve in zip(names, curves, strict=True):
        beside = [other for other in curves if other.task == curve.task]
        shown = differences(other.task_options for other in beside)
        if len({other.group for other in beside if other.is_ours}) == 1:
            shown &= departures(curve)
        is_named = curve.row and curve.row[1]
        if curve.is_control and not is_named:  # Even alone, it must not pass for the method.
            shown.add("hessian")
        if curve.is_timing:  # Nor must a run that was timed with other settings.
            shown |= departures(curve) - {"batch_size"}
        parts = assignments(curve, shown | telling[name])
        if len({other.group for _, other in families[name]}) > 1:
            parts.insert(0, f"preset={curve.group}" if curve.is_ours else curve.group)
        if curve.edits and not (is_named and all(other.edits for _, other in families[name])):
            parts.append("edited")
        seen[place := (name, curve.task, *parts)] += 1
        if seen[place] > 1:
            parts.append(f"variant {seen[place]}")
        labels.append(name + (f" ({', '.join(parts)})" if parts else ""))
    return labels


def _telling_keys(family: list[Curve]) -> set[str]:
    """The settings that tell one method's rows apart, where they share a task and a preset."""
    alike = grouped(family, lambda curve: (curve.group, curve.task)).values()
    varied = {key for curves in alike for key in differences(c.settings for c in curves)}
    # The tables give each row's steps, and some runs may not record a factory's attributes.
    keys = {key for key in varied if key != "steps" and not key.startswith("task.")}
    keys = keys if len(keys) <= MAX_KEYS else set()

    def rows(more: str) -> int:
        places = [(c.group, c.task, c.edits, *assignments(c, {*keys, more})) for c in family]
        return len(set(places))

    # A greedy cover. In a tie, a setting goes before the steps.
    while rows(best := max([*sorted(varied - {"steps"}), "steps"], key=rows)) > rows(""):
        keys.add(best)
    return keys


def _name(curve: Curve, everyone: Sequence[Curve]) -> str:
    name = short_name(curve.method)
    if not curve.is_ours:
        name = (
            f"{curve.method.upper()}, outside" if curve.method.lower() in CONFIGS else curve.method
        )
    elif curve.method in CONFIGS:
        name = name.upper()
    elif name.lower() in CONFIGS or any(
        other.method != curve.method and short_name(other.method) == name for other in everyone
    ):
        name = curve.method
    name = (curve.row and curve.row[1]) or name
    return f"{name}, {curve.measure}" if curve.is_substitute else name


def short_name(method: str) -> str:
    """Without the module of a researcher's `module:Name`."""
    return method.rpartition(":")[2]
