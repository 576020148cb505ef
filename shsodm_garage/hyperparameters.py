"""Each algorithm's settings, with their defaults and ranges. docs/reference/settings.md explains.

The constructors and the config both take them from here. A report reads configs, so this file
imports no torch. A step rule's settings are its own fields.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

from shsodm_garage.errors import UserError
from shsodm_garage.settings.yaml_reader import scalar

HIDDEN_GAIN = math.sqrt(2)


def _number(value: object) -> object:
    value = scalar(value) if isinstance(value, str) else value
    if isinstance(value, bool):
        raise ValueError("Input should be a number")
    if isinstance(value, str) and "," in value:
        raise ValueError("Input should be a number without commas, such as 0.99 or 10_000")
    return value


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


Number = BeforeValidator(_number)
Lower = BeforeValidator(_lower)
Whole = Annotated[int, Field(ge=0, le=10**15), Number]
Count = Annotated[int, Field(ge=1, le=10**15), Number]
Real = Annotated[float, Field(allow_inf_nan=False), Number]
Positive = Annotated[Real, Field(gt=0)]
Fraction = Annotated[Real, Field(ge=0, le=1)]
Sizes = Annotated[tuple[Count, ...], Field(max_length=32)]


def describe(error: ErrorDetails, key: str | None = None) -> str:
    """One of pydantic's errors, in a sentence that names the setting."""
    message = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if not (name := key or next(iter(error["loc"]), None)):
        return message
    if error["type"] == "missing":
        return f"{name} is missing"
    message = message.replace("a valid tuple", "a list, such as [64, 64]")
    return f"{name}: {message}, not {error['input']!r}"


def check_not_removed(keys: Iterable[str]) -> None:
    """Say more of a setting that used to exist than that it is unknown."""
    if removed := {"critic_lambda", "noise_share", "settle_steps"}.intersection(keys):
        raise UserError(
            f"{min(removed)} was a setting of the former critic: remove it, as the upgrade steps "
            "in the changelog, CHANGELOG.md, say"
        )


class Settings(BaseModel):
    """Values that have been checked, and cannot change."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @classmethod
    def checked(cls, values: Mapping[str, object]) -> Self:
        """Raises UserError, which names each bad value."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise UserError("; ".join(map(describe, error.errors()))) from None


class BaselineSettings(Settings):
    baseline: Annotated[Literal["linear", "mlp"], Lower] = "linear"
    baseline_ridge: Positive = 1e-5
    critic_activation: Annotated[Literal["tanh", "relu"], Lower] = "tanh"
    critic_learning_rate: Positive = 1e-3
    critic_epochs: Count = 10
    critic_minibatch_size: Count = 256


class OnPolicySettings(Settings):
    discount: Fraction = 0.99
    gae_lambda: Fraction = 0.98
    center_adv: bool = True
    discount_weights: bool = False
    bootstrap: bool = False
    value_lambda: Fraction = 1.0
    fit_first: bool = False


class SecondOrderSettings(OnPolicySettings):
    norm: Annotated[Literal["kl", "kfac", "euclidean"], Lower] = "kl"
    radius: Positive | None = 0.08
    hessian: Annotated[Literal["trajectory", "causal", "step", "phi", "zero"], Lower] = "step"
    trace: Fraction = 1.0
    fisher_steps: Count = 30
    fisher_stride: Count = 4
    fisher_damping: Positive = 1.0

    @model_validator(mode="after")
    def _check_radius(self) -> Self:
        if self.radius is None and self.norm != "euclidean":
            raise ValueError(f"norm {self.norm!r} needs a radius")
        return self


class VarianceReducedSettings(SecondOrderSettings):
    # The recursion gains only after short steps.
    radius: Positive | None = 0.01
    fisher_steps: Count = 10
    fisher_damping: Positive = 0.01
    period: Count = 2
    batch_floor: Count = 2000
    alpha: Annotated[Real, Field(ge=1, lt=1.5)] = 1.0
    smoothness: Positive = 1.0
    max_weight: Positive | None = 2.0
    importance: Annotated[Literal["episode", "step"], Lower] = "step"


class TRPOSettings(OnPolicySettings):
    max_kl: Positive = 0.01
    fisher_damping: Positive = 1e-5


class VPGSettings(OnPolicySettings):
    gae_lambda: Fraction = 1.0
    learning_rate: Positive = 1e-3


class PPOSettings(OnPolicySettings):
    gae_lambda: Fraction = 0.97
    clip_range: Positive = 0.2
    learning_rate: Positive = 2.5e-4
    epochs: Count = 10
    minibatch_size: Count = 64


class CriticSettings(Settings):
    discount: Annotated[Fraction, Field(lt=1)] | None = None
    schedule_steps: Count = 300_000
    critic_hidden_sizes: Annotated[Sizes, Field(min_length=1)] = (256, 256)
    critic_learning_rate: Positive = 2e-3
    critic_updates: Count = 16
    critic_minibatch_size: Count = 512
    replay_size: Annotated[Count, Field(ge=100)] = 500_000
    round_steps: Count = 128
    warmup_steps: Whole = 5000
    radius: Positive = 0.15
    hessian: Annotated[Literal["critic", "zero"], Lower] = "critic"
    step_states: Count = 1024
    fisher_damping: Positive = 0.3
    target_std: Positive = 0.15
