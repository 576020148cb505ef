"""What a step rule is, and how its constructor's arguments become settings."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Collection, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError

from shsodm_garage.errors import UserError
from shsodm_garage.hyperparameters import describe

if TYPE_CHECKING:
    from torch import Tensor

    from shsodm_garage.estimators import Model
    from shsodm_garage.updates.metrics import Metric

KEEPS_INFINITY = ConfigDict(ser_json_inf_nan="constants")
Row = dict[str, float]  # Columns of the log.


class StepRule(Protocol):
    """A class whose constructor's arguments are its settings.

    If it keeps state between steps, it also has `state_dict()` and `load_state_dict(state)`, for
    tensors and plain data. `COLUMNS` may list its columns, for garage's own log, which takes only
    those of the first row.
    """

    def __call__(self, model: Model, metric: Metric) -> tuple[Tensor, Row]:
        """A change in the parameters, and columns for the log.

        A rule that knows dᵀHd saves a product by giving it as `Solver/Curvature`.
        """


class Argument(NamedTuple):
    name: str
    adapter: TypeAdapter[object]
    default: object


def as_rule(found: Any) -> type[StepRule]:
    """Refuse anything but a rule's class."""
    if not (isinstance(found, type) and "__call__" in dir(found)):
        raise UserError(f"a step rule is a class with __call__(model, metric), not {found!r}")
    return found


@cache
def arguments_of(rule: type[StepRule]) -> dict[str, Argument]:
    """By their keys, which like all keys are in lower case."""
    arguments = {}
    for name, parameter in inspect.signature(rule).parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if name.lower() in arguments:
            raise UserError(f"two of {rule.__name__}'s arguments are {name}, if case is ignored")
        try:
            adapter: TypeAdapter[object] = TypeAdapter(
                _annotation(rule, parameter), config=KEEPS_INFINITY
            )
        except (PydanticUserError, NameError):
            raise UserError(
                f"{rule.__name__}'s argument {name} must be plain data, since it is a setting. "
                "For state, use field(init=False)"
            ) from None
        arguments[name.lower()] = Argument(name, adapter, _default(rule, parameter))
    return arguments


def _annotation(rule: type, parameter: inspect.Parameter) -> Any:
    annotation = parameter.annotation
    if isinstance(annotation, str):  # In the module of the class that declares it.
        modules = (sys.modules[base.__module__] for base in reversed(rule.__mro__))
        annotation = eval(
            annotation, {key: x for module in modules for key, x in vars(module).items()}
        )
    annotation = Any if annotation is parameter.empty else annotation
    return annotation | None if parameter.default is None else annotation


def _default(rule: type, parameter: inspect.Parameter) -> object:
    field = getattr(rule, "__dataclass_fields__", {}).get(parameter.name)
    return (
        field.default_factory() if field and callable(field.default_factory) else parameter.default
    )


def rule_settings(
    rule: type[StepRule], given: Mapping[str, object], taken: Collection[str]
) -> dict[str, object]:
    """All its settings as plain data: the defaults, and whichever of `given` are its own.

    Settings are flat, so the keys that the run has `taken` are refused.
    """
    settings = {}
    for key, (name, adapter, default) in arguments_of(rule).items():
        if key in (*taken, "rule", "is_trained", "sampler", "out", "callback", "file"):
            raise UserError(f"{rule.__name__}'s argument {name} is one of the run's own: rename it")
        value = given.get(key, given.get(name, default))
        if value is inspect.Parameter.empty:
            raise UserError(f"{rule.__name__} needs the setting {key}")
        try:
            settings[key] = adapter.dump_python(adapter.validate_python(value), mode="json")
        except ValidationError as error:
            raise UserError(describe(error.errors()[0], key)) from None
        except ValueError:
            raise UserError(f"{key} must be plain data, not {value!r}") from None
    return settings


def make_rule(rule: type[StepRule], settings: Mapping[str, object]) -> StepRule:
    """An instance, from `rule_settings`."""
    arguments = arguments_of(rule).items()
    return rule(**{x.name: x.adapter.validate_python(settings[key]) for key, x in arguments})
