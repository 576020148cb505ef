"""Step control: C_e adapts to the ratio of the actual reduction to the predicted one.

This is adaptive cubic regularisation (ARC; Cartis, Gould and Toint, 2011). A step is accepted if

    ρ = (f(x) − f(x + d)) / −(gᵀd + ½dᵀHd + (C_e/3)‖d‖³)

is at least 0.1, and is very successful above 0.9. Both tests allow for the loss's rounding.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from shsodm_garage.optim.adaptive.iterate import Iterate, Trial
from shsodm_garage.optim.adaptive.models import Models
from shsodm_garage.optim.adaptive.scaling import Scaling
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.steps.homogeneous import HomogeneousStep, Subproblem
from shsodm_garage.optim.steps.search import Rule
from shsodm_garage.optim.vectors import epsilon, host, norm

MIN_C_E = 1e-150
MAX_C_E = 1e150
MAX_RETRIES = 30


@dataclass
class StepControl:
    """C_e, and how the last step went."""

    c_e: float | None = None
    c_e_factor: float = 1.0  # What C_e has earned, if the next loss is the same function.
    loss: float | None = None  # After the last step.
    flat: bool = False  # That step changed the loss by no more than rounding,
    held_back: bool = False  # and only because C_e is high.
    still: bool = False  # It changed x by no more than rounding.

    def begin(self, here: Iterate) -> None:
        """Start an iteration, which so far has taken no step."""
        if self.c_e and not here.is_new:
            self.c_e *= self.c_e_factor
        self.c_e_factor = 1.0
        self.loss = here.loss
        self.still = False

    def restart(self) -> None:
        self.c_e = None
        self.flat = self.held_back = False

    def shorten(self) -> None:
        """The last step could not be kept, so the next must be shorter."""
        self.c_e_factor = 16.0

    def record(self, trial: Trial) -> None:
        """The step that was taken is this one."""
        self.loss = trial.loss

    def judge_by_new_batch(self, here: Iterate, previous: Tensor) -> None:
        """A step always looks good on the batch that it was fitted to, so the next judges it."""
        if self.c_e:
            self.c_e *= 0.7 if here.trial(previous - here.point).loss > here.loss else 1.5

    def fixed_step(self, models: Models, c_e: float) -> HomogeneousStep:
        """Algorithm 3's step, which is taken untested."""
        step = models.exact().solve(Rule(c_e, radius=models.settings.radius))
        self.still = _is_negligible(step.direction, models.here.point)
        return step

    def step(
        self, models: Models, scaling: Scaling, first_loss: float, thorough: bool
    ) -> HomogeneousStep | None:
        """Raise C_e until a step is accepted, and lower it after a very successful one.

        Args:
            first_loss: No point may be higher, unless the loss is stochastic.
            thorough: The model reaches to Newton's step, whatever C_e is.
        """
        model = self._model(models, scaling, first_loss, thorough)
        if not model:
            return None
        here = models.here
        radius = models.settings.radius
        rounding = here.rounding
        first_loss = max(first_loss, here.loss)
        ceiling = math.inf if here.is_stochastic else first_loss
        self.c_e = min(max(self.c_e or 0.0, MIN_C_E), MAX_C_E)
        self.held_back = self.flat = False
        for retry in range(MAX_RETRIES):
            step = model.solve(Rule(self.c_e, radius=radius))
            cubic = self.c_e * step.norm * step.norm * step.norm / 3
            predicted = step.decrease - cubic
            trial = here.trial(step.direction)
            if isinstance(model, Subspace) and step.decrease > rounding and not radius:
                trial = _second_order_correction(here, model, step, trial)
            if -math.inf < trial.loss <= ceiling and trial.reduction + rounding >= 0.1 * predicted:
                break
            self.c_e = min(self.c_e * (4.0 if retry < 4 else 32.0), MAX_C_E)
        else:
            return None

        self.flat = trial.reduction <= rounding
        if trial.reduction + rounding > 0.9 * predicted:
            # C_e falls only while it shortens the step, or rounding in g would come to move x far.
            binds = step.theta > math.sqrt(epsilon(here.point)) * max(-step.ritz_min, step.ritz_max)
            if self.flat:
                self.held_back = binds and not retry and self.c_e > MIN_C_E
                self.c_e_factor = 0.1 if binds else 1.0
            elif cubic > 1e-4 * step.decrease:
                self.c_e_factor = 0.15
        # A loss that tends to 0 with x is never lost in rounding, so it is followed only so far.
        spent = abs(trial.loss) < here.eps**2 * min(1.0, first_loss - trial.loss)
        beats_model = trial.reduction > 1.1 * step.decrease > 1e3 * rounding
        if beats_model and not (retry or radius or here.is_new):
            trial = _extrapolate(here, trial)
        self.loss = trial.loss
        self.still = spent or _is_negligible(trial.direction, here.point)
        if trial.direction is step.direction:
            return step
        return replace(step, direction=trial.direction, converged=False)

    def escape(self, models: Models, gtol: float) -> HomogeneousStep | None:
        """A step along negative curvature, if there is one that the loss bears out."""
        here = models.here
        saddle = models.negative_curvature(gtol)
        if not saddle:
            return None
        c_e = float(-saddle.curvatures[0]) / max(1.0, norm(here.point))
        for _ in range(MAX_RETRIES):
            step = saddle.solve(Rule(max(c_e, MIN_C_E), radius=models.settings.radius))
            if step.decrease <= here.rounding:
                break
            trial = here.trial(step.direction)
            if here.rounding + 0.1 * step.decrease < trial.reduction < math.inf:
                self.loss = trial.loss
                return step
            c_e *= 4
        return None

    def _model(
        self, models: Models, scaling: Scaling, first_loss: float, thorough: bool
    ) -> Subspace | Subproblem | None:
        """The model, and a first C_e if there is none, which suits any unit of the loss."""
        here = models.here
        if models.is_small and not models.settings.tol:
            model = scaling.dense_model(models, first_loss)
            self.c_e = self.c_e or 10 * math.hypot(*model.gradient)  # A third of x, or less.
            return model
        if not self.c_e:  # The step is no longer than x.
            reach = max(1.0, norm(here.point / scaling.scale))
            self.c_e = norm(here.gradient * scaling.scale) / reach / reach
        if models.settings.tol:
            return models.exact()
        forcing = 0.01 if thorough or self.flat else here.forcing
        return scaling.krylov_model(models, 0.0 if thorough else self.c_e, forcing)


def _is_negligible(direction: Tensor, point: Tensor) -> bool:
    eps = epsilon(point)
    return float(abs(direction / (abs(point) + eps)).max()) <= eps


def _second_order_correction(
    here: Iterate, model: Subspace, step: HomogeneousStep, trial: Trial
) -> Trial:
    """d − H⁻¹∇f(x + d) along H's stiff eigenvectors, if that reduces the loss more than d.

    A straight step leaves the floor of a curved valley, and this returns to it. That pays even
    after a good step: off the floor, H overstates the curvature along the valley.
    """
    if here.is_stochastic or not step.converged or not math.isfinite(trial.reduction):
        return trial
    stiff = model.curvatures > 100 * (step.theta + step.decrease / step.norm / step.norm)
    if not stiff[-1]:
        return trial
    gradient = host(here.gradient_at(here.point + step.direction)) @ model.mix
    correction = np.where(stiff, -gradient / model.curvatures, 0.0)
    if math.hypot(*correction) < step.norm / 2:
        corrected = here.trial(step.direction + model.lift(correction))
        if corrected.reduction > trial.reduction:
            return corrected
    return trial


def _extrapolate(here: Iterate, trial: Trial) -> Trial:
    """Where the curvature fades, as a quartic's does, Newton's step goes only part of the way."""
    for factor in (2, 1.5, 1.5, 1.5):
        further = here.trial(factor * trial.direction)
        if not trial.reduction < further.reduction < math.inf:
            break
        trial = further
    return trial
