"""Configs that runs of format 2 stored."""

from typing import Any

RETIRED = ("fisher_steps", "noise_share", "settle_steps")  # Of the critic with a schedule.


def convert(values: dict[str, Any]) -> dict[str, Any]:
    """Those settings stay on record, so that a report still tells such runs apart."""
    if not all(key in values for key in RETIRED):
        return values
    kept = {key: value for key, value in values.items() if key not in RETIRED}
    return kept | {"retired": {key: values[key] for key in RETIRED}}
