"""Snapshots of formats 1 to 3."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from garage import EnvSpec
from gymnasium.spaces import Box

from shsodm_garage.envs import BoxActions, GymnasiumEnv
from shsodm_garage.envs.contract import single_spaces
from shsodm_garage.estimators.critic import constants
from shsodm_garage.estimators.critic.rewards import RewardScaler
from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.store.migrate import configs

State = dict[str, Any]
REFIT_ROUNDS = 300  # Of new critics on a stored replay buffer, before the policy moves.


def convert(state: State, config: BaseConfig) -> State:
    """Any snapshot's contents, as today's format has them."""
    version = state.pop("format_version", 2)
    if version < 3:
        _to_format_3(state, config)
    if version < 4:
        algorithm = state["algorithm"]
        algorithm |= {"rule": None, "kfac": []}
        state["final"] = None
        if "estimator" in algorithm:
            state["settings"] = configs.convert(state["settings"])
            refit_critic(algorithm, state["settings"])
        elif isinstance(baseline := algorithm.get("baseline"), dict) and "network" in baseline:
            algorithm["baseline"] = flat_baseline(baseline)
    return state


def _to_format_3(state: State, config: BaseConfig) -> None:
    # Format 2 went on with the parts of a format 1 run as they were, so the two can be mixed.
    algorithm = state["algorithm"]
    best = state.get("best")
    spaces = state.get("spaces") or _spaces_of_weights(algorithm["policy"])
    if config.normalise_observations and getattr(config, "baseline", None) == "linear":
        _normalise_linear_baseline(algorithm)
    if best:
        best |= {"score": best.pop("return"), "is_deterministic": False}
    sampler = state.get("sampler") and _sampler(state["sampler"])
    state |= {"spaces": spaces, "best": best, "sampler": sampler}
    convert_normalisers(state)


def refit_critic(algorithm: State, settings: State) -> None:
    """The policy and the replay buffer go on. New critics owe some rounds, as if from the past."""
    old = algorithm["estimator"]
    steps = old["counts"][0] if "counts" in old else old["steps"]
    replay = old["replay"]
    shift = replay.pop("written", 0)  # Format 2's was a ring.
    columns = [np.roll(x, -shift, 0) if shift else np.asarray(x) for x in replay["columns"][:5]]
    rewards = RewardScaler()
    if columns:
        rewards.add_steps(
            *_whole_episodes(*columns), settings["discount"] or constants.FIRST_DISCOUNT
        )
    algorithm["estimator"] = {
        "critics": None,
        "normaliser": old["critic"]["normaliser"],
        "replay": {"origin": replay["origin"], "columns": list(map(torch.from_numpy, columns))},
        "rewards": asdict(rewards),
        "steps": steps,
        "temperature": constants.FIRST_TEMPERATURE,
    }
    algorithm["rounds"] = steps // settings["round_steps"] - REFIT_ROUNDS
    algorithm["hold"] = max(steps, settings["warmup_steps"])
    algorithm |= {"ramp_steps": constants.RAMP * constants.HOLD_STEPS, "lead": None}


def _whole_episodes(
    offsets: np.ndarray, _: object, rewards: np.ndarray, is_step: np.ndarray, has_value: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rewards, terminations and lengths. A piece begins in the state where its last one ended."""
    episodes: list[list[int]] = []
    by_last_state: dict[bytes, list[int]] = {}
    ends = np.flatnonzero(~is_step)
    for start, end in zip([0, *ends + 1], ends, strict=False):
        if start < end:
            if not (rows := by_last_state.pop(offsets[start].tobytes(), [])):
                episodes.append(rows)
            rows += range(start, end)
            if has_value[end]:
                by_last_state[offsets[end].tobytes()] = rows
    places = np.concatenate(episodes)
    return rewards[places], ~has_value[places + 1], np.array(list(map(len, episodes)))


def flat_baseline(old: State) -> State:
    """The MLP baseline was a torch module, with torch's Adam."""
    network = old["network"]
    adam = list(old["optimizer"]["state"].values())
    weights = _flat([value for key, value in network.items() if not key.startswith("0.")])
    moments = torch.zeros(2, len(weights))
    if adam:
        moments = torch.stack([_flat([x[key] for x in adam]) for key in ("exp_avg", "exp_avg_sq")])
    return {
        "normaliser": {key[2:]: value for key, value in network.items() if key.startswith("0.")},
        "weights": weights,
        "adam": {"steps": int(adam[0]["step"]) if adam else 0, "moments": moments},
        "mean": old["mean"],
        "std": old["std"],
    }


def _flat(parts: list[torch.Tensor]) -> torch.Tensor:
    layers = zip(parts[::2], parts[1::2], strict=True)
    return torch.cat([torch.column_stack(layer).flatten() for layer in layers])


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


def keep_declared_actions(env: GymnasiumEnv, bounds: torch.Tensor | None) -> None:
    """Up to format 3, a policy under `ClipAction` acted in the space that the wrapper declares."""
    declared = single_spaces(env.task)[1]
    if bounds is not None and isinstance(env.actions, BoxActions) and isinstance(declared, Box):
        ends = [declared.low.ravel(), declared.high.ravel()]
        is_hidden = not np.array_equal(ends, [env.actions.low, env.actions.high])
        if is_hidden and np.array_equal(bounds[:2], ends):
            env.actions = BoxActions(declared, True)
            env._spec = EnvSpec(
                env.spec.observation_space, env.actions.space, env.spec.max_episode_length
            )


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
