"""Names for rows: the method, and whatever tells its variants apart."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

from shsodm_garage.errors import UserError
from shsodm_garage.report.curves import Curve
from shsodm_garage.settings.config import CONFIGS
from shsodm_garage.settings.resolve import resolve

MAX_KEYS = 2  # Where more settings vary, a label names only its departures from the preset.


def probes_text(count: float) -> str:
    return f"{count / 1e6:.3g}M" if count >= 999_500 else f"{count / 1e3:.3g}k"


def setting_text(key: str, value: Any) -> str:
    if key == "steps":  # In full where rounding would give two budgets one name.
        return probes_text(value) if float(f"{value:.3g}") == value else str(value)
    return str(value)


def departures(curve: Curve) -> list[str]:
    """The keys at which a run differs from today's preset: all of them, if that is gone."""
    preset = _preset(curve.config.preset, curve.config.env, curve.config.algo)
    keys = curve.settings.keys() - {"steps", "preset"}
    return [k for k in curve.settings if k in keys and curve.settings[k] != preset.get(k, ...)]


@cache
def _preset(preset: str, env: str, algo: str) -> dict[str, Any]:
    try:
        return resolve(preset=preset, env=env, algo=algo).learning_settings()
    except UserError:
        return {}


def varied_keys(curves: Sequence[Curve], within_tasks: bool = True) -> set[str]:
    """The settings that differ among runs of one preset. One method's runs may have other keys."""
    values = defaultdict(set)
    for curve in curves:
        for key, value in curve.settings.items():
            place = curve.config.env if within_tasks else None
            values[key, curve.config.preset, place].add(json.dumps(value, sort_keys=True))
    return {key for (key, *_), seen in values.items() if len(seen) > 1}


def name_rows(curves: Sequence[Curve]) -> list[str]:
    """A label for each of `curves`, which stand for one series each. On a task, none repeats."""
    families = defaultdict(list)
    for curve in curves:
        families[_method(curve), curve.config.purpose].append(curve)
    varied = {key: _telling_keys(family) for key, family in families.items()}
    labels = []
    seen: Counter[tuple[str, ...]] = Counter()
    for curve in curves:
        key = method, purpose = _method(curve), curve.config.purpose
        shown = varied[key]
        if len(shown - {"steps"}) > MAX_KEYS:
            shown = shown & {"steps", *departures(curve)}
        is_named = bool(curve.row and curve.row[1])
        if curve.is_control and not is_named:  # Even alone, it must not pass for the method.
            shown = shown | {"hessian"}
        parts = [f"{k}={setting_text(k, v)}" for k, v in curve.settings.items() if k in shown]
        if len({other.config.preset for other in families[key]}) > 1:
            parts.insert(0, ("" if curve.is_outside else "preset=") + curve.config.preset)
        if curve.edits and not (is_named and all(other.edits for other in families[key])):
            parts.append("edited")
        seen[place := (method, purpose, curve.config.env, *parts)] += 1
        if seen[place] > 1:
            parts.append(f"variant {seen[place]}")
        labels.append(method + (f" ({', '.join(parts)})" if parts else ""))
    return labels


def _telling_keys(family: list[Curve]) -> set[str]:
    """The tables give each row's probes, so a label needs them only if nothing else differs."""
    others = {json.dumps([c.settings | {"steps": 0}, c.edits], sort_keys=True) for c in family}
    return varied_keys(family) - ({"steps"} if len(others) == len(family) else set())


def _method(curve: Curve) -> str:
    algo = curve.config.algo
    if curve.row and curve.row[1]:
        return curve.row[1]
    if curve.is_outside:
        return f"{algo.upper()}, outside" if algo.lower() in CONFIGS else algo
    return algo.upper()
