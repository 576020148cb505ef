"""A run folder's policy, and whether it fits a task."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from garage import EnvSpec

from shsodm_garage.envs import GymnasiumEnv, read_moments, write_moments
from shsodm_garage.errors import UserError
from shsodm_garage.settings.config import POLICY_KEYS, BaseConfig
from shsodm_garage.settings.resolve import read_values, resolve
from shsodm_garage.store.folder import GARAGE_SNAPSHOT, SNAPSHOT, RunFolder
from shsodm_garage.store.snapshot import load_snapshot

WARMUP_STEPS = 20_000  # A blank critic's slopes would undo what a trained policy knows.


class SavedRun:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.folder = RunFolder(Path(path))
        self.config = self.folder.read_config()

    @property
    def config_from_here(self) -> BaseConfig:
        """For parts that are about to be loaded, and so need no other run to start from."""
        return self.config.model_copy(update={"init_from": None})

    @cached_property
    def snapshot(self) -> dict[str, Any]:
        snapshot = load_snapshot(self.folder, lazily=True)
        if snapshot is None:
            raise UserError(f"{self.folder.path} has no {SNAPSHOT}")
        return snapshot

    @property
    def best(self) -> dict[str, Any]:
        """The `policy` that sampled the best epoch, that epoch's `return`, and its `steps`."""
        if not self.snapshot.get("best"):
            raise UserError(
                f"{self.folder.path} has no best policy: one is kept after each epoch, from format "
                "version 2 on"
            )
        return self.snapshot["best"]

    def load_into(self, policy: Any, env_spec: EnvSpec, best: bool = False) -> None:
        self.check_spaces(env_spec)
        try:
            policy.load_state_dict((self.best if best else self.snapshot["algorithm"])["policy"])
        except RuntimeError as error:
            raise UserError(
                f"the snapshot in {self.folder.path} does not fit the policy for this config and "
                f"these observation and action spaces: {str(error).splitlines()[-1].strip()}"
            ) from None

    def restore_wrappers(self, env: GymnasiumEnv, best: bool = False) -> None:
        """Give wrappers such as `NormalizeObservation` the statistics that the policy knows."""
        for moments in (self.best if best else self.snapshot.get("sampler", {})).get("moments", [])[
            :1
        ]:
            if len(moments) != len(read_moments(env.task)):
                raise UserError(f"{self.folder.path} had other normalising wrappers")
            write_moments(env.task, moments)

    def check_spaces(self, env_spec: EnvSpec) -> None:
        ours = describe_spaces(env_spec)
        theirs = self.snapshot.get("spaces") or _spaces_of_weights(self.snapshot)
        faults = [
            f"its {kind} space is {text}, and this task's is {ours[kind]}"
            for kind, text in theirs.items()
            if text != ours[kind]
        ]
        if faults:
            raise UserError(
                f"{self.folder.path} was trained on {self.config.env}: {'; '.join(faults)}"
            )

    def check_unedited(self, purpose: str, parts: tuple[str, ...] | None = None) -> None:
        """Refuse a launcher's run if one of `parts`, or by default any part, was edited."""
        edits = self.folder.read_record().get("edited", [])
        if edits := [str(edit) for edit in edits if not parts or str(edit).startswith(parts)]:
            raise UserError(
                f"{self.folder.path} cannot be {purpose} from its config.yaml, which does not "
                f"rebuild the parts that its launcher made ({'; '.join(edits)}). garage's "
                f"Trainer.restore reads them from {GARAGE_SNAPSHOT}."
            )


def resolve_start(file: Path | None = None, **overrides: Any) -> BaseConfig:
    """`resolve`, where a run that starts from a saved policy takes that policy's settings too."""
    values = {**(read_values(file) if file else {}), **overrides}
    if not isinstance(values.get("init_from"), str | os.PathLike):
        return resolve(file, **overrides)
    source = SavedRun(values["init_from"]).config
    keys = list(POLICY_KEYS)
    if values.get("env") is None and not source.has_factory and ":" not in source.env:
        keys += ["env", "env_kwargs", "horizon"]
    taken = {key: getattr(source, key) for key in keys}
    if resolve(file, **taken | values).estimator == "critic":
        taken["warmup_steps"] = WARMUP_STEPS
    return resolve(file, **taken | values)


def describe_spaces(env_spec: EnvSpec) -> dict[str, str]:
    """As much of each space as a policy's weights depend on."""
    space = env_spec.action_space
    if hasattr(space, "n"):
        actions = f"Discrete({space.n})"
    elif hasattr(space, "nvec"):
        actions = f"MultiDiscrete({np.ravel(space.nvec).tolist()})"
    else:
        actions = f"Box({space.flat_dim})"
    return {"observation": f"Box({env_spec.observation_space.flat_dim})", "action": actions}


def _spaces_of_weights(snapshot: dict[str, Any]) -> dict[str, str]:
    """A version 1 snapshot names no spaces, but its policy is an MLP whose shapes tell them."""
    weights = snapshot["algorithm"]["policy"]
    matrices = [value for name, value in weights.items() if name.endswith("weight")]
    kind = "Box" if any("std" in name for name in weights) else "Discrete"
    return {"observation": f"Box({matrices[0].shape[1]})", "action": f"{kind}({len(matrices[-1])})"}
