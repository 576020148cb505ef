"""Stopping: when a run is over, and the evidence for it, which holds in any units."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from torch import Tensor

from shsodm_garage.optim.adaptive.control import StepControl
from shsodm_garage.optim.adaptive.iterate import Iterate
from shsodm_garage.optim.adaptive.models import Models
from shsodm_garage.optim.steps.homogeneous import HomogeneousStep
from shsodm_garage.optim.vectors import epsilon, norm

PATIENCE = 5  # Steps without progress.
SHARE = 1e-7  # Of the reduction so far, that a successful run may leave.


class Status(StrEnum):
    """What the stopping test says. Every verdict follows a search for negative curvature."""

    RUNNING = "running"
    CONVERGED = "converged"  # The gradient's norm is within `gtol`.
    PRECISION = "precision"  # No more progress, and the loss shows that rounding is the cause.
    STALLED = "stalled"  # No more progress, though the model predicts some.


@dataclass
class Stopping:
    """Where the run began, and its records since."""

    first_loss: float = math.inf  # Of this function. Infinite until there is one.
    first_norm: float = math.inf  # ‖x‖ there.
    first_gradient_norm: float = 0.0  # It sets the default gtol.
    best_loss: float | None = None
    best_gradient_norm: float = math.inf
    idle: int = 0  # Steps since either of those records.
    searched: bool = False  # Negative curvature has been looked for, since g was last large.
    final_gradient_norm: float | None = None  # Where the precision ran out.

    def begin(self, models: Models) -> float:
        """Start an iteration, and give its gtol."""
        here = models.here
        if here.is_new or self.first_loss == math.inf:
            self.first_loss = here.loss
            self.first_norm = norm(here.point)
        self.first_gradient_norm = self.first_gradient_norm or here.gradient_norm
        if models.settings.gtol is not None:
            return models.settings.gtol
        return 0.0 if models.is_small else 1e-6 * min(1.0, self.first_gradient_norm)

    def forget(self, function: bool = False) -> None:
        """Drop the records, since more may be within reach; and the start, for a new function."""
        self.best_loss = self.final_gradient_norm = None
        if function:
            self.first_loss = math.inf

    def test(self, models: Models, control: StepControl, gtol: float) -> tuple[Status, bool]:
        """The verdict if there is no negative curvature, and whether it is time to look for any.

        What is grown from g is blind to the hard case, so that is when g has no more to offer.
        """
        here = models.here
        self.final_gradient_norm = None
        if here.is_new:
            self.best_loss = None
        self._count(here, control)
        stuck = not here.gradient_norm or self.idle >= PATIENCE
        if here.gradient_norm <= gtol:
            if self.searched or self._believes_gtol(models):
                return Status.CONVERGED, stuck or not self.searched
            self.first_gradient_norm = 1e5 * here.gradient_norm  # Ask for a tenth of this one.
        if here.gradient_norm > 100 * gtol:  # A gradient that hovers earns no search at each dip.
            self.searched = False
        stopped = stuck or (control.still and not control.held_back)
        if stopped and self._is_near_minimum(models, SHARE if stuck else here.eps**2):
            return Status.PRECISION, True
        return Status.STALLED if stuck else Status.RUNNING, stuck

    def conclude(self, here: Iterate, status: Status) -> None:
        """Take note of what came of the search for negative curvature."""
        self.searched = status in (Status.CONVERGED, Status.PRECISION)
        if not self.searched:
            self.forget()  # The run may go on from here, afresh.
        elif status == Status.PRECISION:
            self.final_gradient_norm = here.gradient_norm

    def test_fixed(
        self, models: Models, control: StepControl, gtol: float, step: HomogeneousStep, c_e: float
    ) -> Status:
        """The verdict under a fixed C_e, whose step has looked for negative curvature itself."""
        here = models.here
        # θ is at least the negative curvature, and without any it is at most √(C_e‖g‖).
        small = here.gradient_norm <= gtol and step.theta <= 2 * math.sqrt(c_e * gtol)
        if small and self._believes_gtol(models):
            return Status.CONVERGED
        short = step.norm <= math.sqrt(here.eps) * (1 + norm(here.point))
        if not short and step.decrease > here.rounding:  # No records are due from minibatches.
            self.best_loss = None
        self._count(here, control)
        if self.idle < PATIENCE:
            return Status.RUNNING
        return Status.PRECISION if self._is_near_minimum(models) else Status.STALLED

    def _count(self, here: Iterate, control: StepControl) -> None:
        """Count the idle steps. ‖g‖ goes on falling long after the loss is flat to rounding."""
        moved = not control.still
        if self.best_loss is None or (moved and here.loss < self.best_loss - here.rounding):
            self.best_loss = here.loss
        elif not (moved and here.gradient_norm < 0.9 * self.best_gradient_norm):
            self.idle += not control.held_back
            return
        self.best_gradient_norm = here.gradient_norm
        self.idle = 0

    def _believes_gtol(self, models: Models) -> bool:
        """Whether a gradient within gtol is small in any units. A user's gtol needs no proof."""
        is_certain = models.settings.gtol is not None or not models.here.gradient_norm
        return is_certain or self._is_near_minimum(models)

    def _is_near_minimum(self, models: Models, share: float = SHARE) -> bool:
        """Whether the squared Newton decrement, gᵀ|H|⁻¹g, is too slight to pursue.

        It is twice the reduction that Newton's step predicts, in any units (Boyd and Vandenberghe,
        Convex Optimization, 9.5.1). It is too slight if the loss's own rounding hides it. Otherwise
        the loss must rise on both sides as the model says, which it does not beside a pole, and
        the decrement must be one of these:

        - within `share` of the reduction so far, or of 1 if that is less;
        - no more than rounding x, or the intervals of the differences, would cause;
        - hidden by measured noise, which is small enough to be the rounding of terms that cancel.
        """
        here = models.here
        scale = models.balanced
        model = models.newton()
        if not model:
            return False
        stiffness = abs(model.curvatures).max()
        # Along a redundant direction g and H hold only rounding, and their ratio means nothing.
        curvatures = np.maximum(abs(model.curvatures), epsilon(scale) * stiffness)
        newton = np.where(model.gradient == 0, 0.0, -model.gradient / curvatures)
        decrement = -float(newton @ model.gradient)
        reduction = self.first_loss - here.loss
        blur = 100 * here.eps * here.point if here.intervals is None else here.intervals / 10
        blurred, terms = (stiffness * np.square(norm(x / scale)) for x in (blur, here.point))
        if norm(here.point) > 2 * self.first_norm and (1e3 * here.eps) ** 2 * terms > reduction:
            return False  # x has run down a valley with no end, to where rounding rivals that.
        if decrement <= 10 * here.rounding:
            return True
        explained = decrement <= max(share * min(1.0, reduction), blurred) or (
            decrement <= max(1e-6 * max(reduction, abs(here.loss)), here.eps * max(terms, 100))
            and _noise(here, model.lift(newton)) >= decrement
        )
        steepest = scale * (scale * here.gradient / here.gradient_norm)
        return explained and _rises(here, steepest, max(decrement, blurred / 1e3))


def _noise(here: Iterate, step: Tensor) -> float:
    """A sixth difference along the step, in which all that is smooth cancels, as in ECnoise."""
    reductions = [here.trial(step * k / 8).reduction for k in range(-3, 4)]
    return 3 * abs(np.diff(reductions, 6)[0]) if len(set(reductions)) > 3 else math.inf


def _rises(here: Iterate, direction: Tensor, decrement: float) -> bool:
    """Whether the loss bears out the curvature on both sides, at any distance that shows it."""
    curvature = float(direction @ here.hvp(direction))
    for rise in decrement * np.logspace(3, 47, 12) if curvature > 0 else ():
        step = math.sqrt(2 * rise / curvature) * direction
        if all(-here.trial(side).reduction >= 0.1 * rise for side in (step, -step)):
            return True
    return False
