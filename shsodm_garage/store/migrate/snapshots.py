"""Snapshots of formats 1 and 2."""

from typing import Any

import torch

from shsodm_garage.settings.config import BaseConfig

State = dict[str, Any]


def convert(state: State, config: BaseConfig) -> State:
    """Any snapshot's contents, as today's format has them."""
    if "estimator" in state["algorithm"]:
        state["algorithm"].setdefault("safeguard", None)
    if state.pop("format_version", None):
        return state
    # Format 2 went on with the parts of a format 1 run as they were, so the two can be mixed.
    algorithm, best = state["algorithm"], state.get("best")
    spaces = state.get("spaces") or _spaces_of_weights(algorithm["policy"])
    if config.normalise_observations and getattr(config, "baseline", None) == "linear":
        _normalise_linear_baseline(algorithm)
    if best:
        best |= {"score": best.pop("return"), "is_deterministic": False}
    sampler = state.get("sampler") and _sampler(state["sampler"])
    state |= {"spaces": spaces, "best": best, "sampler": sampler}
    convert_normalisers(state)
    return state


def _spaces_of_weights(policy: State) -> State:
    """Format 1 names no spaces, but its policy is an MLP whose shapes tell them."""
    matrices = [value for name, value in policy.items() if name.endswith("weight")]
    kind = "Box" if any("std" in name for name in policy) else "Discrete"
    return {"observation": f"Box({matrices[0].shape[1]})", "action": f"{kind}({len(matrices[-1])})"}


def _sampler(state: State) -> State:
    return {"episodes": 0, "drawn": None, "moments": []} | state


def _normalise_linear_baseline(algorithm: State) -> None:
    """Format 1 fitted it to raw observations, which is what a new normaliser passes on."""
    if not isinstance(coefficients := algorithm.get("baseline", {}), dict):
        size = len(algorithm["policy"]["network.0.mean"])
        zeros = torch.zeros(3, size, dtype=torch.float64)
        normaliser = {"mean": zeros[0], "mean_remainder": zeros[1:], "variance": zeros[0] + 1}
        normaliser["count"] = torch.tensor(0)
        algorithm["baseline"] = {"coefficients": coefficients, "normaliser": normaliser}


def convert_normalisers(state: Any) -> None:
    """One with no remainder added 1e-8 to its variance. Holding that, it is the same function."""
    if isinstance(state, list):
        state = dict(enumerate(state))
    if not isinstance(state, dict):
        return
    for key, value in list(state.items()):
        prefix = str(key).removesuffix("variance")
        if prefix != key and f"{prefix}count" in state and f"{prefix}mean_remainder" not in state:
            state[key] = value + 1e-8
            state[f"{prefix}mean_remainder"] = value.new_zeros(2, len(value))
        convert_normalisers(value)


def shift_actions(state: Any, shift: torch.Tensor) -> None:
    """Move a state's actions by −`shift`, in place: its policies' means, and those it has taken.

    Before format 3, a policy's 0 was the task's 0 even on a half-line that excludes it.
    """
    for key, value in (state if isinstance(state, dict) else dict(enumerate(state))).items():
        if key == "policy":
            [x for name, x in value.items() if "bias" in name and "std" not in name][-1].sub_(shift)
        elif key in ("actions", "columns"):  # A batch's, or a replay's.
            (value if key == "actions" else value[1]).sub_(shift)
        elif isinstance(value, dict | list):
            shift_actions(value, shift)
