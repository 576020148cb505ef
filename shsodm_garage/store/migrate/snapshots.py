"""Snapshots of formats 1 and 2."""

from typing import Any

import numpy as np
import torch
from torch.nn.functional import pad

from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.store.migrate import configs

State = dict[str, Any]


def convert(state: State, config: BaseConfig) -> State:
    """Any snapshot's contents, as today's format has them."""
    if "counts" in state["algorithm"].get("estimator", ()):
        state["settings"] = configs.convert(state["settings"])
        _critic(state["algorithm"], state["settings"]["discount"])
        if state["spaces"]["action"].startswith("Box"):
            width = state["settings"]["critic_hidden_sizes"][-1]
            add_error_output(state["algorithm"]["estimator"]["critic"], width)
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


def _critic(algorithm: State, discount: float) -> None:
    """The policy, the critic and the replay go on. The metric and α start anew."""
    old = algorithm["estimator"]
    old |= {"steps": old.pop("counts")[0], "largest_reward": old.pop("rewards")[1]}
    old |= {"discount": discount, "can_fail": False}
    old |= {"exploration": {}, "replay": unrolled(old["replay"])}
    algorithm |= {"fisher": [], "lead": None}


def add_error_output(critic: State, width: int) -> None:
    """Format 2's critic of continuous actions lacked the last output, which starts at 0."""
    optimizer = critic["optimizer"]
    gram, basis = side = optimizer["sides"][-2]  # Along the outputs.
    side[:] = pad(gram, (0, 1, 0, 1)), torch.block_diag(basis, basis.new_ones(1))
    for holder, key in ((critic, "weights"), (critic, "average"), (optimizer, "moments")):
        matrices, biases = holder[key].tensor_split([-len(gram)], -1)
        holder[key] = torch.cat([pad(matrices, (0, width)), pad(biases, (0, 1))], -1)


def unrolled(replay: State) -> State:
    """Format 2's replay was a ring of whole episodes, with no column of times."""
    written, columns = replay.pop("written"), replay["columns"]
    if columns:
        columns = [np.roll(x, -written, 0) for x in columns]
        places = np.arange(len(columns[0]), dtype=np.int32)
        starts = np.maximum.accumulate(places * ~np.roll(columns[3], 1))
        replay["columns"] = list(map(torch.from_numpy, [*columns, places - starts]))
    return replay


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
