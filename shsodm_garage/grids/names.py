"""The name of a cell's folder: its algorithm, and then the settings that are swept."""

import re
from collections.abc import Mapping
from typing import Any

TIMING = "timing"  # The timing runs have a folder of their own, beside the tasks'.


def cell_name(algo: str, swept: Mapping[str, Any]) -> str:
    return re.sub("[=,]", "_", "+".join([algo, *(f"{key}-{swept[key]}" for key in sorted(swept))]))


def first_release_name(algo: str, swept: Mapping[str, Any]) -> str:
    """These names trip shells and LaTeX, but a grid that has them still continues."""
    return ",".join([algo, *(f"{key}={swept[key]}" for key in sorted(swept))])


def is_swept(key: str, name: str) -> bool:
    return f"+{key}-" in name or f",{key}=" in name
