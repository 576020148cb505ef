"""A grid that was begun under an earlier preset goes on with that preset's values."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from shsodm_garage.errors import UserError
from shsodm_garage.store.folder import find_runs, safe_name

# By preset and task, what the first release had where today's preset differs.
FORMER_VALUES: dict[tuple[str, str], dict[str, Any]] = {
    ("paper", "HalfCheetah-v4"): {"horizon": None},
}


def kept_values(out: Path, preset: str, env: str) -> dict[str, Any]:
    """The former values that all of a task's runs have, but for the runs that sweep them."""
    kept = {}
    for key, former in FORMER_VALUES.get((preset, env), {}).items():
        found = []
        for run in find_runs(out / safe_name(env)):
            with suppress(UserError):  # A damaged run is reported as its own cell.
                if key not in run.path.parent.name:
                    found.append(getattr(run.read_config(), key))
        if found and all(value == former for value in found):
            kept[key] = former
    return kept
