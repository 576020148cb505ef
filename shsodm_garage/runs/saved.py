"""A run folder's policy, and whether it fits a task."""

import os
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import Tensor

from shsodm_garage.envs import BoxActions, GymnasiumEnv, read_moments, write_moments
from shsodm_garage.errors import UserError
from shsodm_garage.estimators.critic.constants import HOLD_STEPS
from shsodm_garage.policies.actions import actions_of
from shsodm_garage.settings.algorithms import algorithm_name, check_named
from shsodm_garage.settings.config import FACTORY, POLICY_KEYS, TASK_KEYS, BaseConfig
from shsodm_garage.settings.resolve import read_values, resolve
from shsodm_garage.store.folder import (
    GARAGE_SNAPSHOT,
    PROGRESS,
    RECORD,
    SNAPSHOT,
    Folder,
    RunFolder,
)
from shsodm_garage.store.migrate.snapshots import shift_actions
from shsodm_garage.store.snapshot import Best, Snapshot, Spaces, load_snapshot

# The runs that this process is training, which a callback finds ahead of their folders.
LIVE: dict[Path, Callable[[], Snapshot]] = {}


class SavedRun:
    """A run folder, opened for its policy."""

    def __init__(self, path: Folder) -> None:
        self.folder = RunFolder(Path(path))
        self.config = self.folder.read_config()

    @cached_property
    def snapshot(self) -> Snapshot:
        """The latest state of the run."""
        live = LIVE.get(self.folder.path.resolve())
        snapshot = live() if live else load_snapshot(self.folder, lazily=True)
        if snapshot is None:
            raise UserError(f"{self.folder.path} has no {SNAPSHOT}")
        return snapshot

    @property
    def best(self) -> Best:
        """The policy with the highest score so far."""
        if self.snapshot.best is None:
            raise UserError(f"{self.folder.path} has no best policy: resume it, and one is kept")
        return self.snapshot.final or self.snapshot.best

    def adapt(self, actions: object) -> None:
        """Finish converting an old snapshot, which takes the policy's action space. Call once."""
        snapshot = self.snapshot
        shift = torch.tensor(getattr(actions, "shift", 0))
        if snapshot.spaces.action_bounds is None and shift.any():
            best = snapshot.best._asdict() if snapshot.best else {}
            shift_actions([snapshot.algorithm, best], shift)

    def load_into(self, policy: StochasticPolicy, best: bool = False) -> None:
        """Give `policy` the last weights, or the best."""
        self.adapt(policy._env_spec.action_space)
        try:
            policy.load_state_dict(self.best.policy if best else self.snapshot.algorithm["policy"])
        except RuntimeError as error:
            raise UserError(
                f"the snapshot in {self.folder.path} does not fit the policy for this config and "
                f"these observation and action spaces: {str(error).splitlines()[-1].strip()}"
            ) from None

    def restore_wrappers(self, env: GymnasiumEnv, best: bool = False) -> None:
        """Give wrappers such as `NormalizeObservation` the statistics that the policy knows."""
        sampler = self.snapshot.sampler
        if not (by_task := self.best.moments if best else sampler and sampler["moments"]):
            return
        # Those of a return are scalars, and a policy can do without them.
        stored = by_task[0]
        ours = read_moments(env.task)
        shapes = [[np.shape(m[0]) for m in each if np.ndim(m[0])] for each in (stored, ours)]
        if shapes[0] != shapes[1]:
            raise UserError(f"{self.folder.path} had other normalising wrappers")
        seen = (m for m in stored if np.ndim(m[0]))
        paid = (m for m in stored if not np.ndim(m[0]))
        write_moments(env.task, [next(seen if np.ndim(m[0]) else paid, m) for m in ours])

    def check_spaces(self, env: GymnasiumEnv, to_train: bool = False) -> None:
        """Refuse other spaces. Training may go on in a world with other observation bounds."""
        ours = describe_spaces(env)
        theirs = self.snapshot.spaces
        if theirs.action_bounds is None and not self.config.has_factory:
            with suppress(ValueError):  # The run's own task tells them, if it can be made.
                check_import(self.config)
                kwargs: dict[str, Any] = self.config.env_kwargs
                with closing(GymnasiumEnv(self.config.env, self.config.horizon, **kwargs)) as own:
                    theirs = describe_spaces(own)
        kinds = ("observation", "action")
        faults = [
            f"its {kind} space is {old}, and this task's is {new}"
            for kind, old, new in zip(kinds, theirs, ours, strict=False)
            if old != new
        ] or [
            f"its {kind} bounds are {_show(old)}, and this task's are {_show(new)}"
            for kind, old, new in zip(kinds, theirs[2:], ours[2:], strict=True)
            if isinstance(old, Tensor) and isinstance(new, Tensor) and not old.allclose(new, atol=0)
            if kind == "action" or not to_train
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
                f"rebuild the parts that its launcher made ({'; '.join(edits[:3])}). garage's "
                f"Trainer.restore reads them from {GARAGE_SNAPSHOT}."
            )


def check_import(stored: BaseConfig) -> None:
    """A run folder is data: its task may use a module that is imported, but cannot import one."""
    module, colon, _ = stored.env.partition(":")
    if colon and module not in sys.modules and not stored.has_factory:
        raise UserError(
            f"this run's task imports a module. If you trust {module!r}, name the task again: "
            f"--env {stored.env}, or `env=` from Python"
        )


def is_same_task(name: str, other: str) -> bool:
    """Whether two ids differ in their module at most, or both tasks come from factories."""
    are_factories = name.endswith(FACTORY) and other.endswith(FACTORY)
    return are_factories or name.rpartition(":")[2] == other.rpartition(":")[2]


def resolve_start(file: Path | None = None, **overrides: Any) -> BaseConfig:
    """`resolve`, where a run that starts from a saved policy takes that policy's settings too.

    On the same task, it takes the task's settings as well.
    """
    values = (read_values(file) if file else {}) | overrides
    is_a_runs = file and any(file.with_name(x).exists() for x in (RECORD, PROGRESS, SNAPSHOT))
    if is_a_runs and "algo" not in overrides:
        check_named(algorithm_name(values.get("algo", "shsodm")))
    taken: dict[str, Any] = {}
    if isinstance(values.get("init_from"), str | os.PathLike):
        source = SavedRun(values["init_from"]).config
        if values.get("env") is None and not source.has_factory:
            check_import(source)
            values["env"] = source.env
        keeps_task = is_same_task(str(values.get("env")), source.env)
        taken = source.model_dump(include={*POLICY_KEYS, *keeps_task * TASK_KEYS})
        if resolve(file, **taken | values).estimator == "critic":
            taken["warmup_steps"] = HOLD_STEPS
    config = resolve(file, **taken | values)
    if is_a_runs and "env" not in overrides:
        check_import(config)
    return config


def describe_spaces(env: GymnasiumEnv) -> Spaces:
    """The sizes and bounds that give a policy's inputs and outputs their meaning."""
    seen = env.spec.observation_space
    space = env.spec.action_space
    if not isinstance(env, GymnasiumEnv):  # An edited launcher's, which nothing will rebuild.
        return Spaces(str(seen), str(space))
    actions = env.actions
    if isinstance(actions, BoxActions):
        kind = f"Box({space.flat_dim})"
        bounds = [actions.low, actions.high, actions.centre, actions.centre + actions.half_width]
    else:
        form, sizes = actions_of(space)
        start = np.ravel(actions.start)
        kind = f"Discrete({sizes[0]})" if form == "discrete" else f"MultiDiscrete({list(sizes)})"
        bounds = [start, start + sizes - 1, start, start + 1]
    limits = torch.tensor(np.array([seen.low.ravel(), seen.high.ravel()], float))
    return Spaces(f"Box({seen.flat_dim})", kind, limits, torch.tensor(np.array(bounds, float)))


def _show(bounds: Tensor) -> str:
    low, high = (np.array2string(row.numpy(), 10**6, 4, threshold=8) for row in bounds[:2])
    return f"{low} to {high}"
