"""When a run is over, and why."""

import math
from enum import StrEnum
from typing import Any

import numpy as np

from shsodm_garage.optim.adaptive.models import Iterate
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.steps.homogeneous import Subproblem
from shsodm_garage.optim.steps.lanczos import length
from shsodm_garage.optim.steps.search import Rule

PATIENCE = 5  # Steps without progress.


class Status(StrEnum):
    """What the stopping test says. Every verdict follows a search for negative curvature."""

    RUNNING = "running"
    CONVERGED = "converged"  # The gradient's norm is within `gtol`.
    PRECISION = "precision"  # No more progress, and the model agrees that rounding is the cause.
    STALLED = "stalled"  # No more progress, though the model promises some.


def idle_steps(state: dict[str, Any], loss: float, slope: float, rounding: float) -> int:
    """Count the steps since the loss or the gradient's norm last set a record.

    The gradient goes on falling long after the loss is flat to rounding.
    """
    moved = not state.pop("still", False)
    if "best_loss" not in state or (moved and loss < state["best_loss"] - rounding):
        state.update(best_loss=loss, best_slope=slope, idle=0)
    elif moved and slope < 0.9 * state["best_slope"]:
        state.update(best_slope=slope, idle=0)
    elif not state.get("held_back"):
        state["idle"] += 1
    return state["idle"]


def is_near_minimum(model: Subspace | Subproblem, here: Iterate, first_slope: float) -> bool:
    """Whether Newton's step would change only the later half of the digits, of f or of x."""
    digits, size = math.sqrt(here.accuracy), 1 + length(here.point)
    # A loss that tends to 0 keeps the rounding of the terms that cancel in it.
    slight = max(digits * abs(here.loss), here.accuracy * min(1.0, first_slope))
    if isinstance(model, Subproblem):
        step = model.solve(Rule(radius=size))
        return step.decrease <= slight or step.norm <= digits * size
    with np.errstate(all="ignore"):
        newton = np.where(model.gradient == 0, 0.0, model.gradient / abs(model.curvatures))
        fall, norm = float(newton @ model.gradient), float(model.lift(newton).norm())
    return fall <= slight or norm <= digits * size
