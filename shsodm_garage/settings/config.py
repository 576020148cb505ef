"""One flat, typed config for each algorithm. docs/reference/settings.md explains the keys."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, JsonValue, model_validator

from shsodm_garage.defaults import HIDDEN_GAIN, TARGET_STD
from shsodm_garage.errors import UserError, unknown
from shsodm_garage.settings.yaml_reader import scalar


def _number(value: Any) -> Any:
    value = scalar(value) if isinstance(value, str) else value
    if isinstance(value, bool):
        raise ValueError("Input should be a number")
    if isinstance(value, str) and "," in value:
        raise ValueError("Input should be a number without commas, such as 0.99 or 10_000")
    return value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


Number, Lower = BeforeValidator(_number), BeforeValidator(_lower)
Count = Annotated[int, Field(ge=1, le=10**15), Number]
Real = Annotated[float, Number]
Positive = Annotated[float, Field(gt=0), Number]
Fraction = Annotated[float, Field(ge=0, le=1), Number]

# These say where and how long a run goes and how it is watched, not what it learns on the way.
LOGISTICS = ("steps", "workers", "device", "snapshot_seconds", "eval_every", "eval_episodes")
TASK_KEYS = ("env", "env_kwargs", "wrappers", "horizon")
# These describe a policy's parts, so a run that starts from a saved policy takes them from it.
POLICY_KEYS = ("policy", "hidden_sizes", "normalise_observations")
MAX_EPISODES = 10**6  # In one evaluation.
FACTORY = " (factory)"  # Ends the `env` of a task that was given in Python. No id has a space.


class BaseConfig(BaseModel):
    """What every run has. The fields that a subclass adds go to the algorithm's constructor."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    env: Annotated[str, Field(min_length=1)]
    env_kwargs: dict[str, JsonValue] = {}
    wrappers: list[str | dict[str, dict[str, JsonValue] | None]] = []
    algo: str = "shsodm"
    estimator: Annotated[Literal["trajectory", "critic"], Lower] = "trajectory"
    preset: str = "paper"
    purpose: Annotated[Literal["returns", "timing"], Lower] = "returns"
    seed: Annotated[int, Field(ge=0, lt=2**31), Number] = 0
    steps: Count = 10**7
    batch_size: Count = 10**4
    horizon: Count | None = None
    n_envs: Annotated[Count, Field(le=4096)] = 16
    workers: Annotated[Count, Field(le=256)] = 1
    device: Annotated[str, Field(pattern=r"^(auto|cpu|cuda(:\d+)?)$"), Lower] = "auto"
    snapshot_seconds: Annotated[float, Field(ge=0), Number] = 30.0
    eval_every: Annotated[int, Field(ge=0, le=10**15), Number] | None = None
    eval_episodes: Annotated[Count, Field(le=MAX_EPISODES)] = 5
    init_from: Annotated[str, Field(min_length=1), BeforeValidator(_path)] | None = None
    policy: Annotated[Literal["garage", "diagonal", "two-headed", "squashed"], Lower] = "garage"
    initialisation: Annotated[Literal["orthogonal", "garage"], Lower] = "orthogonal"
    hidden_sizes: Annotated[tuple[Count, ...], Field(max_length=32)] = (64, 64)
    init_std: Positive = 1.0
    hidden_gain: Positive = HIDDEN_GAIN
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
    def uses_device(self) -> bool:
        """garage's own algorithms run on the CPU, whatever `device` says."""
        return isinstance(self, SecondOrderConfig | CriticConfig)

    def algorithm_options(self) -> dict[str, Any]:
        return self.model_dump(exclude=set(BaseConfig.model_fields))

    def learning_settings(self) -> dict[str, Any]:
        """The values that two runs must share to be the same run, one longer than the other."""
        return self.model_dump(mode="json", exclude={*LOGISTICS, "preset"})

    def changed_from(self, settings: dict[str, Any]) -> list[str]:
        """The keys at which this config departs from another's `learning_settings`."""
        ours = self.learning_settings()
        return [key for key, value in settings.items() if ours.get(key) != value]


class RunSettings(BaseConfig):
    """With the trajectory estimator, a run also builds a baseline."""

    baseline: Annotated[Literal["linear", "mlp"], Lower] = "linear"
    baseline_ridge: Positive = 1e-5
    critic_activation: Annotated[Literal["tanh", "relu"], Lower] = "tanh"
    critic_learning_rate: Positive = 1e-3
    critic_epochs: Count = 10
    critic_minibatch_size: Count = 256

    def algorithm_options(self) -> dict[str, Any]:
        return self.model_dump(exclude=set(RunSettings.model_fields))


class Config(RunSettings):
    """The advantages, which every algorithm on trajectories shares."""

    discount: Fraction = 0.99
    gae_lambda: Fraction = 0.98
    center_adv: bool = True
    discount_weights: bool = False
    bootstrap: bool = False
    value_lambda: Fraction = 1.0
    fit_first: bool = False


class SecondOrderConfig(Config):
    norm: Annotated[Literal["kl", "euclidean"], Lower] = "kl"
    radius: Positive | None = 0.05
    hessian: Annotated[Literal["trajectory", "causal", "step", "phi", "zero"], Lower] = "trajectory"
    trace: Fraction = 1.0
    fisher_steps: Count = 10
    fisher_stride: Count = 4
    fisher_damping: Positive = 0.01


class SHSODMConfig(SecondOrderConfig):
    c_e: Positive | None = None
    delta: Real | None = None
    lanczos_steps: Count = 2


class SCRNConfig(SecondOrderConfig):
    rho: Positive = 10.0
    lipschitz: Positive = 5.0
    inner_steps: Count = 100


class VarianceReducedConfig(SecondOrderConfig):
    radius: Positive | None = 0.01
    period: Count = 2
    batch_floor: Count = 2000
    alpha: Annotated[float, Field(ge=1, lt=1.5), Number] = 1.0
    smoothness: Positive = 1.0
    max_weight: Positive | None = 2.0
    importance: Annotated[Literal["episode", "step"], Lower] = "step"


class VRSHSODMConfig(VarianceReducedConfig, SHSODMConfig):
    pass


class VRSCRNConfig(VarianceReducedConfig, SCRNConfig):
    pass


class TRPOConfig(Config):
    max_kl: Positive = 0.01
    fisher_damping: Positive = 1e-5


class VPGConfig(Config):
    gae_lambda: Fraction = 1.0
    learning_rate: Positive = 1e-3


class PPOConfig(Config):
    gae_lambda: Fraction = 0.97
    clip_range: Positive = 0.2
    learning_rate: Positive = 2.5e-4
    epochs: Count = 10
    minibatch_size: Count = 64


class CriticConfig(BaseConfig):
    discount: Annotated[Fraction, Field(lt=1)] | None = None
    critic_lambda: Fraction = 0.7
    critic_hidden_sizes: Annotated[tuple[Count, ...], Field(min_length=1, max_length=32)] = (
        128,
        128,
    )
    critic_learning_rate: Positive = 3e-3
    critic_updates: Count = 16
    critic_minibatch_size: Count = 256
    replay_size: Annotated[Count, Field(ge=100)] = 400_000
    round_steps: Count = 128
    warmup_steps: Annotated[int, Field(ge=0), Number] = 2500
    radius: Positive = 0.3
    hessian: Annotated[Literal["critic", "zero"], Lower] = "critic"
    step_states: Count = 1024
    fisher_damping: Positive = 0.3
    target_std: Positive = TARGET_STD
    retired: dict[str, JsonValue] = {}  # What an earlier method was set to, if the run began so.

    def algorithm_options(self) -> dict[str, Any]:
        return self.model_dump(exclude={*BaseConfig.model_fields, "retired"})


class CriticSHSODMConfig(CriticConfig):
    c_e: Positive | None = None
    delta: Real | None = None
    lanczos_steps: Count = 2


class CriticSCRNConfig(CriticConfig):
    rho: Positive = 1.0
    lipschitz: Positive = 0.1
    inner_steps: Count = 100


CONFIGS: dict[str, type[Config]] = {
    "shsodm": SHSODMConfig,
    "vr-shsodm": VRSHSODMConfig,
    "scrn": SCRNConfig,
    "vr-scrn": VRSCRNConfig,
    "trpo": TRPOConfig,
    "vpg": VPGConfig,
    "ppo": PPOConfig,
}
CRITIC_CONFIGS: dict[str, type[CriticConfig]] = {
    "shsodm": CriticSHSODMConfig,
    "scrn": CriticSCRNConfig,
}
BY_ESTIMATOR: dict[str, Mapping[str, type[BaseConfig]]] = {
    "trajectory": CONFIGS,
    "critic": CRITIC_CONFIGS,
}
KEYS = frozenset(
    key for kinds in BY_ESTIMATOR.values() for kind in kinds.values() for key in kind.model_fields
)


def config_class(algo: str, estimator: Any = "trajectory") -> type[BaseConfig]:
    kinds = BY_ESTIMATOR.get(_lower(str(estimator)))
    if kinds is None:
        raise unknown("estimator", str(estimator), BY_ESTIMATOR)
    if algo not in kinds:
        raise UserError(f"the critic serves {' and '.join(kinds)}, not {algo}: use another preset")
    return kinds[algo]
