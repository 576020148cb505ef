"""Argument checks that name the offender."""

import math
from collections.abc import Collection
from numbers import Integral

from torch import Tensor


class NotFiniteError(ValueError):
    """A loss, a gradient, a product or a step holds a NaN or an infinity."""


def check_finite(name: str, value: Tensor) -> Tensor:
    if not value.isfinite().all():
        raise NotFiniteError(f"{name} is not finite")
    return value


def check_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value}")


def check_not_negative(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and at least 0, not {value}")


def check_count(**values: int | None) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, Integral) and value >= 1):
            raise ValueError(f"{name} must be an integer of at least 1, not {value!r}")


def check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
