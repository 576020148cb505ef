"""When a run is over, and the evidence for it, which holds in any units."""

import math
from enum import StrEnum

import numpy as np
from torch import Tensor

from shsodm_garage.optim.adaptive.models import Models
from shsodm_garage.optim.adaptive.state import Iterate, State
from shsodm_garage.optim.vectors import epsilon, norm

PATIENCE = 5  # Steps without progress.
SHARE = 1e-7  # Of the loss's fall, that a successful run may leave.


class Status(StrEnum):
    """What the stopping test says. Every verdict follows a search for negative curvature."""

    RUNNING = "running"
    CONVERGED = "converged"  # The gradient's norm is within `gtol`.
    PRECISION = "precision"  # No more progress, and the loss shows that rounding is the cause.
    STALLED = "stalled"  # No more progress, though the model promises some.


def count_idle_steps(state: State, here: Iterate, slope: float) -> None:
    """Count the steps since the loss or the gradient's norm last set a record.

    The gradient goes on falling long after the loss is flat to rounding.
    """
    if state.best_loss is None or (not state.still and here.loss < state.best_loss - here.rounding):
        state.best_loss, state.best_slope, state.idle = here.loss, slope, 0
    elif not state.still and slope < 0.9 * state.best_slope:
        state.best_slope, state.idle = slope, 0
    elif not state.held_back:
        state.idle += 1


def is_negligible(direction: Tensor, point: Tensor) -> bool:
    eps = epsilon(point)
    return float(abs(direction / (abs(point) + eps)).max()) <= eps


def is_small_in_any_units(models: Models) -> bool:
    """Whether to believe a gradient within gtol. A user's own gtol is taken at its word."""
    return models.settings.gtol is not None or is_near_minimum(models)


def is_near_minimum(models: Models, share: float = SHARE) -> bool:
    """Whether the fall that Newton's step promises, gᵀ|H|⁻¹g, is too slight to pursue.

    It is if the loss's own rounding hides it. Otherwise the loss must rise on both sides as the
    model says, which it does not beside a pole, and the promise must be one of these:

    - within `share` of the fall so far, or of 1 if that is less;
    - no more than rounding x, or the intervals of the differences, would cause;
    - hidden by measured noise, which is small enough to be the rounding of terms that cancel.
    """
    here, scale = models.here, models.scale
    if not (model := models.newton()):
        return False
    newton = np.where(model.gradient == 0, 0.0, -model.gradient / abs(model.curvatures))
    promise, stiffness = -float(newton @ model.gradient), abs(model.curvatures).max()
    fallen = (models.state.first_loss or 0.0) - here.loss
    blur = 100 * here.eps * here.point if here.intervals is None else here.intervals / 10
    blurred, terms = (stiffness * np.square(norm(x / scale)) for x in (blur, here.point))
    if norm(here.point) > 2 * models.state.first_norm and (1e3 * here.eps) ** 2 * terms > fallen:
        return False  # x has run down a valley with no end, until its rounding rivals the fall.
    if promise <= 10 * here.rounding:
        return True
    explained = promise <= max(share * min(1.0, fallen), blurred) or (
        promise <= max(1e-6 * max(fallen, abs(here.loss)), here.eps * max(terms, 100))
        and _noise(here, model.lift(newton)) >= promise
    )
    steepest = scale * (scale * here.gradient / models.slope)
    return explained and _rises(here, steepest, max(promise, blurred / 1e3))


def _noise(here: Iterate, step: Tensor) -> float:
    """A sixth difference along the step, in which all that is smooth cancels."""
    falls = [here.trial(step * k / 8)[1] for k in range(-3, 4)]
    return 3 * abs(np.diff(falls, 6)[0]) if len(set(falls)) > 3 else math.inf


def _rises(here: Iterate, direction: Tensor, promise: float) -> bool:
    """Whether the loss bears out the curvature on both sides, at any distance that shows it."""
    curvature = float(direction @ here.hvp(direction))
    for rise in promise * np.logspace(3, 47, 12) if curvature > 0 else ():
        step = math.sqrt(2 * rise / curvature) * direction
        if all(-here.trial(side)[1] >= 0.1 * rise for side in (step, -step)):
            return True
    return False
