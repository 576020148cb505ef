"""What an iteration is given: the settings, and the loss around a point."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from shsodm_garage.checks import check_count, check_not_negative, check_positive
from shsodm_garage.optim.vectors import Operator, norm

# What a function may raise outside its domain, as a distribution or a factorisation does.
DOMAIN_ERRORS = (ArithmeticError, AssertionError, RuntimeError, ValueError)


@dataclass(frozen=True)
class SolverSettings:
    """The options of `HSODM` that hold for all the parameters together."""

    radius: float | None
    max_steps: int | None
    tol: float | None
    gtol: float | None

    def __post_init__(self) -> None:
        check_positive(radius=self.radius, tol=self.tol)
        check_count(max_steps=self.max_steps)
        check_not_negative(gtol=self.gtol)


class Trial(NamedTuple):
    """A step d, f(x + d), and the actual reduction f(x) − f(x + d). Both are NaN off the domain."""

    direction: Tensor
    loss: float
    reduction: float


@dataclass
class Iterate:
    """A point, and the loss around it."""

    point: Tensor
    loss: float
    gradient: Tensor
    hvp: Operator
    eps: float  # The loss's relative precision.
    loss_at: Callable[[Tensor], float]
    gradient_at: Operator
    is_opaque: Callable[[], object] = bool  # Whether `hvp` might miss a term in silence.
    is_new: bool = False  # This loss is not the one that the last step lowered, as in minibatches.
    correction: Tensor | None = None  # What variance reduction has added to this loss's gradient.
    forcing: float = 0.0  # CG's forcing term, where products are far cheaper than gradients.
    intervals: Tensor | None = None  # Of the finite differences, if they gave the gradient.

    def __post_init__(self) -> None:
        self.gradient_norm = norm(self.gradient)
        self.is_finite = math.isfinite(self.loss + self.gradient_norm)
        self.rounding = 10 * self.eps * abs(self.loss)  # The least change that means anything.

    @property
    def is_stochastic(self) -> bool:
        return self.is_new or self.correction is not None

    def trial(self, direction: Tensor) -> Trial:
        """The reduction is that of the function which has this gradient, correction included."""
        try:
            is_finite = math.isfinite(direction.sum())
            loss = self.loss_at(self.point + direction) if is_finite else math.nan
        except DOMAIN_ERRORS:
            self.loss_at(self.point)  # An error that has nothing to do with the point recurs here.
            loss = math.nan
        linear = 0.0 if self.correction is None else float(self.correction @ direction)
        return Trial(direction, loss, self.loss - loss - linear)
