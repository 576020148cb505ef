"""A grid that was begun under an earlier preset goes on with that preset's values."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from shsodm_garage.errors import UserError
from shsodm_garage.grids.names import TIMING, is_swept
from shsodm_garage.settings.config import BaseConfig, Config, SecondOrderConfig
from shsodm_garage.store.folder import find_runs, safe_name


class FormerValue(NamedTuple):
    key: str
    value: Any
    family: type[Config]  # TRPO has a fisher_damping too, which never changed.


# By preset and task, what the first release had where today's preset differs.
FORMER_VALUES = {
    ("paper", "HalfCheetah-v4"): [FormerValue("horizon", None, Config)],
    ("paper", "Walker2d-v4"): [FormerValue("fisher_damping", 0.01, SecondOrderConfig)],
}


def kept_values(out: Path, preset: str, env: str) -> list[FormerValue]:
    """The former values that all of a task's runs have, but for the runs that sweep them."""
    candidates = FORMER_VALUES.get((preset, env), [])
    runs = list(_runs(out, env)) if candidates else []
    kept = []
    for former in candidates:
        found = {
            getattr(config, former.key)
            for name, config in runs
            if isinstance(config, former.family) and not is_swept(former.key, name)
        }
        if found == {former.value}:
            kept.append(former)
    return kept


def _runs(out: Path, env: str) -> Iterator[tuple[str, BaseConfig]]:
    """Each run's cell name and config. A shard may hold the timing runs alone."""
    for root in (out, out / TIMING):
        for run in find_runs(root / safe_name(env)):
            with suppress(UserError):  # A damaged run is reported as its own cell.
                yield run.path.parent.name, run.read_config()
