"""What one iteration knows of the loss, and which model it builds from that."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from shsodm_garage.checks import check_count, check_finite, check_not_negative, check_positive
from shsodm_garage.optim.adaptive import conjugate, dense
from shsodm_garage.optim.adaptive.preconditioner import Preconditioner
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.steps.homogeneous import Subproblem
from shsodm_garage.optim.steps.lanczos import Operator, length


@dataclass(frozen=True)
class Settings:
    """The options of `HSODM` that hold for all the parameters together."""

    radius: float | None = None
    max_steps: int | None = 200
    tol: float | None = None
    gtol: float | None = None

    def __post_init__(self) -> None:
        check_positive(radius=self.radius, tol=self.tol)
        check_count(max_steps=self.max_steps)
        check_not_negative(gtol=self.gtol)

    def is_small(self, point: Tensor) -> bool:
        """Whether to form the whole Hessian."""
        return len(point) <= min(dense.MAX_SIZE, self.max_steps or math.inf)

    def gradient_tolerance(self, point: Tensor, first_slope: float) -> float:
        if self.gtol is not None:
            return self.gtol
        return 0.0 if self.is_small(point) else 1e-6 * min(1.0, first_slope)


@dataclass
class Iterate:
    """A point, and the loss around it.

    Attributes:
        rounding: The least change of the loss that means anything.
        accuracy: The relative accuracy of the derivatives.
        loss_at: The loss at another point. It may be NaN.
        gradient_at: The gradient at another point, where the loss is the same from step to step.
        is_new: Whether this loss is not the one that the last step lowered, as with minibatches.
        tilt: What `gradient` has in addition to this loss's own, under variance reduction.
    """

    point: Tensor
    loss: float
    gradient: Tensor
    hvp: Operator
    rounding: float
    accuracy: float
    loss_at: Callable[[Tensor], float]
    gradient_at: Operator | None = None
    is_new: bool = False
    tilt: Tensor | None = None

    def trial(self, direction: Tensor) -> tuple[float, float]:
        """The loss after a step, and the fall to hold against the model's."""
        if not math.isfinite(float(direction.sum())):
            return math.nan, math.nan
        loss = self.loss_at(self.point + direction)
        return loss, self.loss - loss - (0.0 if self.tilt is None else float(self.tilt @ direction))

    def is_negligible(self, direction: Tensor) -> bool:
        eps = torch.finfo(direction.dtype).eps
        return float((direction / self.point.abs().add_(eps)).abs_().max()) <= eps


class Models:
    """Builds the subproblems at one iterate."""

    def __init__(self, here: Iterate, settings: Settings, state: dict[str, Any]) -> None:
        self._here, self._settings, self._state = here, settings, state
        self._limit = settings.max_steps or 10 * len(here.point)
        self.slope = length(here.gradient)
        if not math.isfinite(self.slope):
            check_finite("the gradient", here.gradient)
        state["first_slope"] = state.get("first_slope") or self.slope
        self.gtol = settings.gradient_tolerance(here.point, state["first_slope"])

    def for_descent(self, last_try: bool) -> Subspace | Subproblem | None:
        """The model for an ordinary step. On the last try it reaches to Newton's, for any C_e."""
        here, settings, state = self._here, self._settings, self._state
        if settings.is_small(here.point) and settings.tol is None:
            hessian = dense.full_hessian(here.hvp, here.gradient)
            sizes = dense.typical_sizes(here.point, here.gradient, hessian, state.get("sizes"))
            state["sizes"] = sizes.tolist()
            sizes = np.ones_like(sizes) if settings.radius else sizes
            model = dense.whole_space(here.gradient, hessian, sizes)
            state.setdefault("c_e", 30 * math.hypot(*model.gradient))  # A fifth of x, or less.
            return model
        if "c_e" not in state:  # The first step is no longer than x, in any unit of the loss.
            reach = max(1.0, length(here.point))
            state["c_e"] = self.slope / reach / reach
        if settings.tol is not None:
            return self.exact()
        c_e, thorough = (0.0, True) if last_try else (state["c_e"], state.get("flat", False))
        for _ in range(2):
            preconditioner = Preconditioner(state.setdefault("memory", {}), here.gradient)
            legs = conjugate.descent_subspace(
                here.gradient, self.slope, here.hvp, preconditioner, c_e, self._limit, thorough
            )
            if legs:
                return legs
            del state["memory"]  # Rounding has spoilt it.
        return None

    def exact(self) -> Subproblem:
        here, settings, seed = self._here, self._settings, self._state["iteration"]
        return Subproblem(
            here.gradient, here.hvp, None, settings.max_steps, settings.tol, seed=seed
        )

    def negative_curvature(self) -> Subspace | None:
        here = self._here
        if not self._settings.is_small(here.point):
            return conjugate.negative_curvature(
                here.gradient, here.hvp, self.gtol, self._limit, self._state["iteration"]
            )
        hessian = dense.full_hessian(here.hvp, here.gradient)
        model = dense.whole_space(here.gradient, hessian, np.ones(len(hessian)))
        return model if model.curvatures[0] < -self.gtol else None
