"""Configs that runs of the former critics stored."""

from typing import Any

# A run's own config has all of these. A file with only a few is told of the upgrade step.
FORMER_CRITIC = {"critic_lambda", "critic_updates", "step_states", "estimator", "purpose"}
RETIRED = ("fisher_steps", "noise_share", "settle_steps", "critic_lambda", "radius")


def convert(values: dict[str, Any]) -> dict[str, Any]:
    """Settings that are gone or have a new meaning stay on record, to tell such runs apart."""
    if not values.keys() >= FORMER_CRITIC:
        return values
    kept = {key: value for key, value in values.items() if key not in RETIRED}
    retired = {key: values[key] for key in RETIRED if key in values}
    return kept | {"retired": values.get("retired", {}) | retired}
