"""One flat, typed config for each kind of run. docs/reference/settings.md explains the keys."""

import os
from collections.abc import Collection, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, JsonValue, model_validator

from shsodm_garage import hyperparameters as hyper
from shsodm_garage.errors import UserError, unknown
from shsodm_garage.hyperparameters import Count, Lower, Positive, Real, Settings, Whole
from shsodm_garage.updates.contract import StepRule, arguments_of
from shsodm_garage.updates.rules import Cubic, Homogeneous, ShortCubic

# These say where and how long a run goes and how it is watched, not what it learns on the way.
LOGISTICS = ("steps", "workers", "device", "snapshot_seconds", "eval_every", "eval_episodes")
TASK_KEYS = ("env", "env_kwargs", "wrappers", "horizon")
# These describe a policy's parts, so a run that starts from a saved policy takes them from it.
POLICY_KEYS = ("policy", "hidden_sizes", "normalise_observations")
MAX_EPISODES = 10**6  # In one evaluation.
FACTORY = " (factory)"  # Ends the `env` of a task that was given in Python. No id has a space.


def _path(value: object) -> object:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _plain(value: object) -> object:
    """As config.yaml will give it back, so that a run and its resumption get the same task."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return list(map(_plain, value)) if isinstance(value, list | tuple) else _path(value)


Plain = BeforeValidator(_plain)


class BaseConfig(Settings):
    """What every run has. A step rule's settings are extra keys, which `resolve` checks."""

    model_config = ConfigDict(extra="allow", ser_json_inf_nan="constants")
    SETTINGS: ClassVar[type[Settings]]  # The keys that go to the algorithm's constructor.

    env: Annotated[str, Field(min_length=1)]
    env_kwargs: Annotated[dict[str, JsonValue], Plain] = Field({})
    wrappers: Annotated[list[str | dict[str, dict[str, JsonValue] | None]], Plain] = Field([])
    algo: str = "shsodm"
    estimator: Annotated[Literal["trajectory", "critic"], Lower] = "trajectory"
    preset: str = "paper"
    purpose: Annotated[Literal["returns", "timing"], Lower] = "returns"
    seed: Annotated[Whole, Field(lt=2**31)] = 0
    steps: Count = 10**7
    batch_size: Count = 10**4
    horizon: Count | None = None
    n_envs: Annotated[Count, Field(le=4096)] = 16
    workers: Annotated[Count, Field(le=256)] = 1
    device: Annotated[str, Field(pattern=r"^(auto|cpu|cuda(:\d+)?)$"), Lower] = "auto"
    snapshot_seconds: Annotated[Real, Field(ge=0)] = 30.0
    eval_every: Whole | None = None
    eval_episodes: Annotated[Count, Field(le=MAX_EPISODES)] = 5
    init_from: Annotated[str, Field(min_length=1), BeforeValidator(_path)] | None = None
    policy: Annotated[Literal["garage", "diagonal", "two-headed", "squashed"], Lower] = "garage"
    initialisation: Annotated[Literal["orthogonal", "garage"], Lower] = "orthogonal"
    hidden_sizes: hyper.Sizes = (64, 64)
    init_std: Positive = 1.0
    hidden_gain: Positive = hyper.HIDDEN_GAIN
    normalise_observations: bool = False

    @model_validator(mode="after")
    def _check_policy(self) -> Self:
        if self.policy == "garage" and self.normalise_observations:
            raise ValueError(
                "normalise_observations needs policy: diagonal, two-headed or squashed"
            )
        return self

    @property
    def n_epochs(self) -> int:
        """For garage's Trainer, which counts epochs instead of steps."""
        return -(-self.steps // self.batch_size)

    @property
    def has_factory(self) -> bool:
        return self.env.endswith(FACTORY)

    @property
    def has_own_rule(self) -> bool:
        """Whether `algo` is a `module:Name` from outside the package."""
        return self.algo not in CONFIGS

    @property
    def takes_rule(self) -> bool:
        """garage's own algorithms take no step rule, and run on the CPU whatever `device` says."""
        return self.has_own_rule or self.algo in RULES

    def algorithm_options(self) -> dict[str, Any]:
        return self.model_dump(include={*self.SETTINGS.model_fields, *(self.model_extra or ())})

    def learning_settings(self) -> dict[str, Any]:
        """The values that two runs must share to be the same run, one longer than the other."""
        return self.model_dump(mode="json", exclude={*LOGISTICS, "preset"})

    def changed_from(self, settings: Mapping[str, object]) -> list[str]:
        """The keys at which this config departs from another's `learning_settings`."""
        ours = self.learning_settings()
        return [key for key, value in settings.items() if ours.get(key) != value]


class TrajectoryConfig(hyper.BaselineSettings, BaseConfig):
    """With the trajectory estimator, a run also builds a baseline."""


class SecondOrderConfig(hyper.SecondOrderSettings, TrajectoryConfig):
    SETTINGS = hyper.SecondOrderSettings


class VarianceReducedConfig(hyper.VarianceReducedSettings, TrajectoryConfig):
    SETTINGS = hyper.VarianceReducedSettings


class TRPOConfig(hyper.TRPOSettings, TrajectoryConfig):
    SETTINGS = hyper.TRPOSettings


class VPGConfig(hyper.VPGSettings, TrajectoryConfig):
    SETTINGS = hyper.VPGSettings


class PPOConfig(hyper.PPOSettings, TrajectoryConfig):
    SETTINGS = hyper.PPOSettings


class CriticConfig(hyper.CriticSettings, BaseConfig):
    SETTINGS = hyper.CriticSettings
    retired: dict[str, JsonValue] = Field({})  # A former critic's, if the run began with one.


CONFIGS: dict[str, type[BaseConfig]] = {
    "shsodm": SecondOrderConfig,
    "vr-shsodm": VarianceReducedConfig,
    "scrn": SecondOrderConfig,
    "vr-scrn": VarianceReducedConfig,
    "trpo": TRPOConfig,
    "vpg": VPGConfig,
    "ppo": PPOConfig,
}
RULES: dict[str, type[StepRule]] = {
    "shsodm": Homogeneous,
    "vr-shsodm": Homogeneous,
    "scrn": Cubic,
    "vr-scrn": ShortCubic,
}
BY_ESTIMATOR: dict[str, Collection[str]] = {"trajectory": CONFIGS, "critic": ("shsodm", "scrn")}
KEYS = frozenset(
    [key for kind in CONFIGS.values() for key in kind.model_fields]
    + list(CriticConfig.model_fields)
    + [key for rule in RULES.values() for key in arguments_of(rule)]
)


def config_class(algo: str, estimator: object = "trajectory") -> type[BaseConfig]:
    """For one of our algorithms, or for a `module:Name`."""
    name = str(estimator).strip().lower()
    if name not in BY_ESTIMATOR:
        raise unknown("estimator", str(estimator), BY_ESTIMATOR)
    if algo in CONFIGS and algo not in BY_ESTIMATOR[name]:
        raise UserError(f"the critic serves shsodm and scrn, not {algo}: use another preset")
    return CriticConfig if name == "critic" else CONFIGS.get(algo, SecondOrderConfig)
