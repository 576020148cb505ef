"""One iteration: the stopping test, and then a step, from step control and scaling."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from shsodm_garage.checks import NotFiniteError
from shsodm_garage.optim.adaptive import differences
from shsodm_garage.optim.adaptive.control import StepControl
from shsodm_garage.optim.adaptive.iterate import Iterate, SolverSettings
from shsodm_garage.optim.adaptive.models import Models
from shsodm_garage.optim.adaptive.scaling import Scaling
from shsodm_garage.optim.adaptive.stopping import PATIENCE, Status, Stopping
from shsodm_garage.optim.steps.homogeneous import HomogeneousStep
from shsodm_garage.optim.vectors import norm

StepAndStatus = tuple[HomogeneousStep | None, Status]


@dataclass
class Descent:
    """All that one iteration leaves to the next."""

    iteration: int = 0  # The caller counts them.
    by_differences: bool = False  # Autograd's products were found to miss a term.
    control: StepControl = field(default_factory=StepControl)
    scaling: Scaling = field(default_factory=Scaling)
    stopping: Stopping = field(default_factory=Stopping)

    @np.errstate(all="ignore")  # Trial points overflow, and what comes of them is tested.
    def advance(
        self, here: Iterate, settings: SolverSettings, c_e: float | None = None
    ) -> StepAndStatus:
        """One step from `here`, if any lowers the loss, and the stopping test's verdict on `here`.

        Where the products are not finite, as a norm's are at 0, or an operation has no second
        derivative, finite differences of gradients stand in for them.
        """
        if not self.by_differences and self.iteration.bit_count() <= 1 and here.is_opaque():
            self.by_differences = differences.contradict(here)
        if not self.by_differences:
            with suppress(NotFiniteError, NotImplementedError):
                return self._advance(here, settings, c_e)
        return self._advance(replace(here, hvp=differences.stand_ins(here)[0]), settings, c_e)

    def _advance(self, here: Iterate, settings: SolverSettings, c_e: float | None) -> StepAndStatus:
        control = self.control
        stopping = self.stopping
        models = Models(here, settings, self.scaling.scale, self.iteration)
        gtol = stopping.begin(models)
        step: HomogeneousStep | None
        if c_e:
            step = control.fixed_step(models, c_e)
            return step, stopping.test_fixed(models, control, gtol, step, c_e)
        if not here.is_new and here.gradient_norm == stopping.final_gradient_norm:
            return None, Status.PRECISION

        status, is_search_due = stopping.test(models, control, gtol)
        control.begin(here)
        if here.gradient_norm <= gtol and status != Status.CONVERGED:
            self.scaling.doubt()  # The gradient is small only in these units.
        if is_search_due:
            step = control.escape(models, gtol)
            status = Status.RUNNING if step else status
            stopping.conclude(here, status)
            if not stopping.searched:
                control.restart()
                self.scaling.restart()
            return step, status

        if stopping.idle == PATIENCE - 2 and not control.held_back:
            self.scaling.doubt(preconditioner=True)  # Either may be what is in the way.
        return self._step(models), status

    def _step(self, models: Models) -> HomogeneousStep | None:
        """Now and then it is taken again in balanced units, which are kept if it goes further.

        Such units cure a badly scaled problem, but mislead where the curvature changes fast.
        """
        here = models.here
        arguments = self.stopping.first_loss, self.stopping.idle == PATIENCE - 1
        step = self.control.step(models, self.scaling, *arguments)
        if models.is_small or models.settings.radius or models.settings.tol or here.is_new:
            return step
        scaling = self.scaling.rival(models)
        if not scaling:
            return step
        c_e = None
        if step and self.control.c_e and (length := norm(step.direction / scaling.scale)):
            c_e = self.control.c_e * (step.norm / length) ** 3  # That step keeps its cubic term.
        control = replace(self.control, c_e=c_e, c_e_factor=1.0)
        other = control.step(models, scaling, *arguments)
        if not other or (control.loss or 0.0) >= (self.control.loss or 0.0) - here.rounding:
            return step
        self.control = control
        self.scaling = scaling
        return other
