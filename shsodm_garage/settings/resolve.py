"""From a preset, a file and flags to one checked config."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from shsodm_garage.errors import UserError, unknown
from shsodm_garage.hyperparameters import check_not_removed
from shsodm_garage.settings import yaml_reader
from shsodm_garage.settings.algorithms import algorithm_name, find_rule
from shsodm_garage.settings.config import (
    BY_ESTIMATOR,
    CONFIGS,
    KEYS,
    RULES,
    BaseConfig,
    config_class,
)
from shsodm_garage.store.migrate import configs
from shsodm_garage.updates.contract import arguments_of, rule_settings

DEFAULT_PRESET = "tuned"
PAPER_ENVS = ("HalfCheetah-v4", "Walker2d-v4", "Humanoid-v4", "Hopper-v4")
PRESETS = Path(__file__).parents[1] / "presets"  # In a wheel.
PRESETS = PRESETS if PRESETS.is_dir() else PRESETS.parents[1] / "configs"


def resolve(file: Path | None = None, **overrides: object) -> BaseConfig:
    """The preset's values, overridden by the file's, and those by `overrides`."""
    stored = read_values(file) if file else {}
    values = stored | _by_key(overrides.items(), "the settings")
    if values.get("env") is None:
        raise UserError("no task given: pass --env, such as --env Hopper-v4")
    algo = algorithm_name(values.get("algo", "shsodm"))
    preset = _folded(values.get("preset", DEFAULT_PRESET))
    if _folded(stored.get("preset", preset)) != preset:
        raise UserError(f"{file} is for preset {stored['preset']}, and would override {preset}")
    defaults = _preset_values(preset, str(values["env"]).strip(), algo)
    estimator = defaults.get("estimator", "trajectory")
    if config_class(algo, values.get("estimator", estimator)) is not config_class(algo, estimator):
        raise UserError(f"preset {preset} is for the {estimator} estimator: choose another preset")
    _check_keys(stored, algo, estimator, f"{file}: ")
    return validate(defaults | values | {"algo": algo, "preset": preset}, imports=True)


def validate(values: Mapping[str, object], imports: bool = False) -> BaseConfig:
    """Check a full set of values, with no preset behind them.

    Unless it `imports` a step rule from outside, that rule's settings are taken as they are.
    """
    algo = algorithm_name(values.get("algo", "shsodm"))
    estimator = _folded(values.get("estimator", "trajectory"))
    kind = config_class(algo, estimator)
    if imports or algo in CONFIGS:
        _check_keys(values, algo, estimator)
        if rule := find_rule(algo):
            values = {**values, **rule_settings(rule, values, kind.model_fields)}
    return kind.checked({**values, "algo": algo})


def keys_of(algo: str, estimator: str) -> set[str]:
    """All the settings of such a run. This imports a step rule from outside."""
    rule = find_rule(algo)
    return {*config_class(algo, estimator).model_fields, *(arguments_of(rule) if rule else ())}


def read_values(file: Path) -> dict[str, Any]:
    """A file's settings, with their keys as we spell them."""
    return configs.convert(_by_key(yaml_reader.read_mapping(file).items(), str(file)))


def parse_assignments(assignments: Iterable[str], flag: str = "--set") -> dict[str, Any]:
    """KEY=VALUE strings as values. For `--sweep`, each VALUE is a comma-separated list."""
    pairs = []
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not (equals and text.strip()):
            raise UserError(f"{flag} takes KEY=VALUE, not {assignment!r}")
        text = f"[{text}]" if flag == "--sweep" else text
        pairs.append((key, yaml_reader.parse(text, f"{flag} {key}")))
    return _by_key(pairs, flag)


def estimator_of(preset: str) -> str:
    """The estimator that all of a preset's algorithms use."""
    return _preset_values(_folded(preset), "", "shsodm").get("estimator", "trajectory")


def _folded(name: object) -> str:
    return str(name).strip().lower()


def _preset_values(preset: str, env: str, algo: str) -> dict[str, Any]:
    """Sections apply from general to particular, and then likewise under the task."""
    files = {file.stem: file for file in PRESETS.glob("*.yaml")}
    if preset not in files:
        raise unknown("preset", preset, files)
    document = yaml_reader.read_mapping(files[preset])
    family = "garage" if algo in CONFIGS.keys() - RULES.keys() else "second-order"
    values: dict[str, Any] = {}
    for sections in (document, document.get("tasks", {}).get(env, {})):
        for section in ("all", family, algo.removeprefix("vr-"), algo):
            values |= sections.get(section, {})
    return values


def _check_keys(keys: Collection[str], algo: str, estimator: str, prefix: str = "") -> None:
    known = keys_of(algo, estimator)
    for key in sorted(set(keys) - known):
        check_not_removed([key])
        if key not in KEYS:
            raise UserError(f"{prefix}{unknown('key', key, KEYS | known)}")
        if takers := [name for name in BY_ESTIMATOR[estimator] if key in keys_of(name, estimator)]:
            raise UserError(f"{prefix}{key} is a setting of {', '.join(takers)}, not of {algo}")
        raise UserError(f"{prefix}{key} is not a setting of the {estimator} estimator")


def _by_key(pairs: Iterable[tuple[str, object]], source: str) -> dict[str, Any]:
    values = {}
    for typed, value in pairs:
        key = _folded(typed).replace("-", "_")
        if key in values:
            raise UserError(f"{source}: duplicate key {key!r}")
        values[key] = value
    return values
