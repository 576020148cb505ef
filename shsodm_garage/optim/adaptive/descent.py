"""The default iteration: a cheap model, a C_e that adapts to the loss, and the stopping test."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from shsodm_garage.checks import NotFiniteError
from shsodm_garage.optim.adaptive import differences
from shsodm_garage.optim.adaptive.models import Models
from shsodm_garage.optim.adaptive.state import SCALING_PERIOD, Iterate, Settings, State
from shsodm_garage.optim.adaptive.stopping import (
    PATIENCE,
    SHARE,
    Status,
    count_idle_steps,
    is_near_minimum,
    is_negligible,
    is_small_in_any_units,
)
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.steps.homogeneous import HomogeneousStep
from shsodm_garage.optim.steps.search import Rule
from shsodm_garage.optim.vectors import epsilon, host, norm

C_E_RANGE = (1e-150, 1e150)
MAX_RETRIES = 30
Outcome = tuple[HomogeneousStep | None, Status]


@np.errstate(all="ignore")  # Trial points overflow, and what comes of them is tested.
def advance(here: Iterate, settings: Settings, state: State, c_e: float | None = None) -> Outcome:
    """One step from `here`, if any lowers the loss, and the stopping test's verdict on `here`.

    Where the products are not finite, as a norm's are at 0, or an operation has no second
    derivative, differences of gradients stand in for them.
    """
    if here.is_new or state.first_loss is None:
        state.first_loss, state.first_norm = here.loss, norm(here.point)
    if not state.by_differences and state.iteration.bit_count() <= 1 and here.is_opaque():
        state.by_differences = differences.contradict(here)

    def take(here: Iterate) -> Outcome:
        models = Models(here, settings, state)
        return _descend(models) if c_e is None else _fixed_step(models, c_e)

    if not state.by_differences:
        with suppress(NotFiniteError, NotImplementedError):
            return take(here)
    return take(replace(here, hvp=differences.stand_ins(here)[0]))


def _descend(models: Models) -> Outcome:
    here, state, slope = models.here, models.state, models.slope
    if here.is_new:
        state.best_loss = None
    elif state.final_slope == slope:
        return None, Status.PRECISION
    elif state.c_e:
        state.c_e *= state.relief
    count_idle_steps(state, here, slope)
    stuck, small = slope == 0 or state.idle >= PATIENCE, slope <= models.gtol
    if small and slope > 0 and not state.searched and not is_small_in_any_units(models):
        # The gradient is small only in these units. Ask for a smaller one, and try other units.
        state.first_slope, state.next_scaling, small = 1e5 * slope, 0, False
    stopped = stuck or (state.still and not state.held_back)
    near = stopped and not small and is_near_minimum(models, SHARE if stuck else here.eps**2)
    state.loss, state.final_slope, state.relief, state.still = here.loss, None, 1.0, False

    # What is grown from g is blind to the hard case. Look for it when g has no more to offer.
    if stuck or near or (small and not state.searched):
        step = _escape(models)
        if not step and (small or near):
            state.searched, state.final_slope = True, None if small else slope
            return None, Status.CONVERGED if small else Status.PRECISION
        state.c_e = state.sizes = state.best_loss = None  # The run may go on from here, afresh.
        state.searched = state.held_back = state.flat = False
        return step, Status.RUNNING if step else Status.STALLED
    if slope > 100 * models.gtol:  # A gradient that hovers about gtol earns no search at each dip.
        state.searched = False

    if state.idle == PATIENCE - 2 and not state.held_back:
        state.memory, state.next_scaling = None, 0  # Either may be what is in the way.
    step = _adapt(models, state)
    if not (models.is_small or models.settings.radius or models.settings.tol or here.is_new):
        step = _rescaled(models, step)
    return step, Status.CONVERGED if small else Status.RUNNING


def _fixed_step(models: Models, c_e: float) -> Outcome:
    """Algorithm 3's step, and the stopping test's verdict, which changes nothing."""
    here, state = models.here, models.state
    step = models.exact().solve(Rule(c_e, radius=models.settings.radius))
    # θ is at least the negative curvature, and without any it is at most √(C_e‖g‖).
    small = models.slope <= models.gtol and step.theta <= 2 * math.sqrt(c_e * models.gtol)
    if small and (not models.slope or is_small_in_any_units(models)):
        return step, Status.CONVERGED
    short = step.norm <= math.sqrt(here.eps) * (1 + norm(here.point))
    if not short and step.decrease > here.rounding:  # No records are due from minibatches.
        state.best_loss = None
    state.still = is_negligible(step.direction, here.point)
    count_idle_steps(state, here, models.slope)
    if state.idle < PATIENCE:
        return step, Status.RUNNING
    return step, Status.PRECISION if is_near_minimum(models) else Status.STALLED


def _adapt(models: Models, state: State) -> HomogeneousStep | None:
    """Raise C_e until the loss falls as the model says, and lower it when the model is good."""
    here, radius, rounding = models.here, models.settings.radius, models.here.rounding
    model = models.for_descent(state, thorough=state.idle == PATIENCE - 1)
    if not model:
        return None
    c_e = min(max(state.c_e or 0.0, C_E_RANGE[0]), C_E_RANGE[1])
    state.held_back = state.flat = False
    state.products += model.hvp_count
    first = max(here.loss, state.first_loss or 0.0)
    ceiling = math.inf if here.is_new or here.tilt is not None else first
    for retry in range(MAX_RETRIES):
        step = model.solve(Rule(c_e, radius=radius))
        cubic = c_e * step.norm * step.norm * step.norm / 3
        loss, fall = here.trial(step.direction)
        if isinstance(model, Subspace) and step.decrease > rounding and not radius:
            step, loss, fall = _corrected(here, model, step, loss, fall)
        if -math.inf < loss <= ceiling and fall + rounding >= 0.1 * (step.decrease - cubic):
            break
        c_e = min(c_e * (4.0 if retry < 4 else 32.0), C_E_RANGE[1])
    else:
        state.c_e = c_e
        return None

    state.c_e, state.loss, state.flat = c_e, loss, fall <= rounding
    if fall + rounding > 0.9 * (step.decrease - cubic):
        # C_e falls only while it shortens the step, or rounding in g would come to move x far.
        binds = step.theta > math.sqrt(epsilon(here.point)) * max(-step.ritz_min, step.ritz_max)
        if state.flat:
            state.held_back = binds and not retry and c_e > C_E_RANGE[0]
            state.relief = 0.1 if binds else 1.0
        elif cubic > 1e-4 * step.decrease:
            state.relief = 0.15
    if fall > 1.1 * step.decrease > 1e3 * rounding and not (retry or radius or here.is_new):
        # Where the curvature fades, as a quartic's does, Newton's step goes only part of the way.
        for factor in (2, 1.5, 1.5, 1.5):
            further, greater = here.trial(direction := factor * step.direction)
            if not fall < greater < math.inf:
                break
            step, state.loss, fall = replace(step, direction=direction), further, greater
    # A loss that tends to 0 with x is never lost in rounding, so it is followed only so far.
    spent = abs(loss) < here.eps**2 * min(1.0, first - loss)
    state.still = spent or is_negligible(step.direction, here.point)
    return step


def _rescaled(models: Models, step: HomogeneousStep | None) -> HomogeneousStep | None:
    """Now and then, take the step again in units that balance H. Keep them if it goes further.

    Such units cure a badly scaled problem, but mislead where the curvature changes fast.
    """
    here, state = models.here, models.state
    if state.products < state.next_scaling:
        return step
    state.next_scaling = state.products * 3 // 2 + SCALING_PERIOD
    change = models.scale / (1.0 if state.scale is None else state.scale)
    if change.max() < 10 * change.min():
        return step
    rival = replace(state, scale=models.scale, memory=None, c_e=None, loss=here.loss, relief=1.0)
    if step and state.c_e and (length := norm(step.direction / models.scale)):
        rival.c_e = state.c_e * (step.norm / length) ** 3  # That step keeps its cubic term.
    other = _adapt(models, rival)
    if not other or (rival.loss or 0.0) >= (state.loss or 0.0) - here.rounding:
        return step
    vars(state).update(vars(rival))
    return other


def _corrected(
    here: Iterate, model: Subspace, step: HomogeneousStep, loss: float, fall: float
) -> tuple[HomogeneousStep, float, float]:
    """A straight step climbs the side of a curved valley. One more gradient leads back down.

    That pays even after a good step: off the floor, H overstates the curvature along the valley.
    """
    if here.is_new or here.tilt is not None or not step.converged or not math.isfinite(fall):
        return step, loss, fall
    across = model.curvatures > 100 * (step.theta + step.decrease / step.norm / step.norm)
    if not across[-1]:
        return step, loss, fall
    slopes = host(here.gradient_at(here.point + step.direction)) @ model.mix
    back = np.where(across, -slopes / model.curvatures, 0.0)
    if math.hypot(*back) < step.norm / 2:
        direction = step.direction + model.lift(back)
        new_loss, new_fall = here.trial(direction)
        if new_fall > fall:
            return replace(step, direction=direction, converged=False), new_loss, new_fall
    return step, loss, fall


def _escape(models: Models) -> HomogeneousStep | None:
    """A step along negative curvature, if there is one that the loss bears out."""
    here, saddle = models.here, models.negative_curvature()
    if not saddle:
        return None
    c_e = float(-saddle.curvatures[0]) / max(1.0, norm(here.point))
    for _ in range(MAX_RETRIES):
        step = saddle.solve(Rule(max(c_e, C_E_RANGE[0]), radius=models.settings.radius))
        if step.decrease <= here.rounding:
            break
        loss, fall = here.trial(step.direction)
        if here.rounding + 0.1 * step.decrease < fall < math.inf:
            models.state.loss = loss
            return step
        c_e *= 4
    return None
