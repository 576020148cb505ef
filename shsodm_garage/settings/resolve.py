"""From a preset, a file and flags to one checked config."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from shsodm_garage.errors import UserError, unknown
from shsodm_garage.settings import config, yaml_reader
from shsodm_garage.settings.config import CONFIGS, KEYS, BaseConfig, config_class
from shsodm_garage.store.migrate import configs

DEFAULT_PRESET = "tuned"
PAPER_ENVS = ("HalfCheetah-v4", "Walker2d-v4", "Humanoid-v4", "Hopper-v4")
PRESETS = Path(__file__).parents[1] / "presets"  # In a wheel.
PRESETS = PRESETS if PRESETS.is_dir() else PRESETS.parents[1] / "configs"


def resolve(file: Path | None = None, **overrides: Any) -> BaseConfig:
    """The preset's values, overridden by the file's, and those by `overrides`."""
    stored = read_values(file) if file else {}
    values = {**stored, **overrides}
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
    return validate({**defaults, **values, "algo": algo, "preset": preset})


def validate(values: Mapping[str, Any]) -> BaseConfig:
    """Check a full set of values, with no preset behind them."""
    algo = algorithm_name(values.get("algo", "shsodm"))
    estimator = values.get("estimator", "trajectory")
    _check_keys(values, algo, estimator)
    try:
        return config_class(algo, estimator)(**{**values, "algo": algo})
    except ValidationError as error:
        raise UserError("; ".join(map(_describe, error.errors()))) from None


def read_values(file: Path) -> dict[str, Any]:
    """A file's settings, with their keys as we spell them."""
    return _by_key(configs.convert(yaml_reader.read_mapping(file)).items(), str(file))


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


def algorithm_name(name: object) -> str:
    """Our name for it, whatever its letter case and hyphens."""
    if name is None:
        raise UserError("algo has no value")
    names = {known.replace("-", ""): known for known in CONFIGS}
    plain = _folded(name).replace("-", "").replace("_", "")
    if plain not in names:
        raise unknown("algorithm", str(name), CONFIGS)
    return names[plain]


def _folded(name: object) -> str:
    return str(name).strip().lower()


def _preset_values(preset: str, env: str, algo: str) -> dict[str, Any]:
    """Sections apply from general to particular, and then likewise under the task."""
    files = {file.stem: file for file in PRESETS.glob("*.yaml")}
    if preset not in files:
        raise unknown("preset", preset, files)
    document = yaml_reader.read_mapping(files[preset])
    family = "second-order" if issubclass(CONFIGS[algo], config.SecondOrderConfig) else "garage"
    values: dict[str, Any] = {}
    for sections in (document, document.get("tasks", {}).get(env, {})):
        for section in ("all", family, algo.removeprefix("vr-"), algo):
            values |= sections.get(section, {})
    return values


def estimator_of(preset: str) -> str:
    """The estimator that all of a preset's algorithms use."""
    return _preset_values(_folded(preset), "", "shsodm").get("estimator", "trajectory")


def _check_keys(keys: Iterable[str], algo: str, estimator: Any, prefix: str = "") -> None:
    fields, estimator = config_class(algo, estimator).model_fields, _folded(estimator)
    for key in sorted(set(keys) - fields.keys()):
        if key not in KEYS:
            raise unknown("key", key, KEYS)
        kinds = config.BY_ESTIMATOR[estimator]
        if takers := [name for name, kind in kinds.items() if key in kind.model_fields]:
            raise UserError(f"{prefix}{key} is a setting of {', '.join(takers)}, not of {algo}")
        raise UserError(f"{prefix}{key} is not a setting of the {estimator} estimator")


def _by_key(pairs: Iterable[tuple[str, Any]], source: str) -> dict[str, Any]:
    values = {}
    for typed, value in pairs:
        key = typed.strip().lower().replace("-", "_")
        if key not in KEYS:
            raise UserError(f"{source}: {unknown('key', typed, KEYS)}")
        if key in values:
            raise UserError(f"{source}: duplicate key {key!r}")
        values[key] = value
    return values


def _describe(error: Any) -> str:
    message = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if not error["loc"]:
        return message
    if error["type"] == "missing":
        return f"{error['loc'][0]} is missing"
    message = message.replace("a valid tuple", "a list, such as [64, 64]")
    return f"{error['loc'][0]}: {message}, not {error['input']!r}"
