"""The default iteration: a cheap model, a C_e that adapts to the loss, and the stopping test."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from shsodm_garage.optim.adaptive.models import Iterate, Models, Settings
from shsodm_garage.optim.adaptive.stopping import PATIENCE, Status, idle_steps, is_near_minimum
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.steps.homogeneous import HomogeneousStep, Subproblem
from shsodm_garage.optim.steps.lanczos import length, to_host
from shsodm_garage.optim.steps.search import Rule

C_E_RANGE = (1e-150, 1e150)
MAX_RETRIES = 30


def descend(
    here: Iterate, settings: Settings, state: dict[str, Any]
) -> tuple[HomogeneousStep | None, Status]:
    """One step from `here`, if any lowers the loss, and the stopping test's verdict on `here`.

    `state` carries plain values from one call to the next, so that a `state_dict` can hold them:

        loss, c_e       the loss after the last step, and the C_e that it took
        relief          the factor that C_e has earned, if the loss stays the same
        flat, still     the last step changed the loss, or x, by no more than rounding
        held_back       it was flat only because C_e is high
        searched        negative curvature has been looked for, since g was last large
        near            at the last look, Newton's step was within rounding
        final_slope     ‖g‖ where the precision ran out
    """
    models = Models(here, settings, state)
    slope, gtol = models.slope, models.gtol
    if here.is_new:
        state.pop("best_loss", None)
    elif state.get("final_slope") == slope:
        return None, Status.PRECISION
    elif "c_e" in state:
        state["c_e"] *= state.get("relief", 1.0)
    state.update(loss=here.loss, final_slope=None, relief=1.0)
    idle = idle_steps(state, here.loss, slope, here.rounding)
    stuck, small = slope == 0 or idle >= PATIENCE, slope <= gtol

    # What is grown from g is blind to the hard case. Look for it when g has no more to offer.
    if stuck or (small and not state.get("searched")):
        saddle = models.negative_curvature()
        if saddle and (step := _escape(here, saddle, settings, state)):
            _start_afresh(state)
            return step, Status.RUNNING
        state["searched"] = True
        if small:
            return None, Status.CONVERGED
        if state.get("near"):
            state["final_slope"] = slope
            return None, Status.PRECISION
        _start_afresh(state)  # For the caller who goes on regardless.
        return None, Status.STALLED
    if slope > 100 * gtol:  # A gradient that hovers about gtol does not earn a search at each dip.
        state["searched"] = False

    if idle == PATIENCE - 2 and not state.get("held_back"):
        state.pop("memory", None)  # A stale preconditioner may be what is in the way.
    last_try = idle == PATIENCE - 1
    model = models.for_descent(last_try)
    if model and last_try:
        state["near"] = is_near_minimum(model, here, state["first_slope"])
    step = _adapt(here, model, settings, state) if model else None
    return step, Status.CONVERGED if small else Status.RUNNING


def judge_last_step(here: Iterate, state: dict[str, Any]) -> None:
    """A step always looks good on the batch that it was fitted to. So let the next one judge it."""
    if "c_e" in state:
        state["c_e"] *= 0.7 if here.loss < here.loss_at(state["previous"]) else 1.5


def fixed_step(
    here: Iterate, settings: Settings, state: dict[str, Any], c_e: float
) -> tuple[HomogeneousStep, Status]:
    """Algorithm 3's step, and the stopping test's verdict, which changes nothing."""
    models = Models(here, settings, state)
    model = models.exact()
    step = model.solve(Rule(c_e, radius=settings.radius))
    # θ is at least the negative curvature, and without any it is at most √(C_e‖g‖).
    if models.slope <= models.gtol and step.theta <= 2 * math.sqrt(c_e * models.gtol):
        return step, Status.CONVERGED
    short = step.norm <= math.sqrt(here.accuracy) * (1 + length(here.point))
    if not short and step.decrease > here.rounding:  # No records are due from minibatches.
        state.pop("best_loss", None)
    state["still"] = here.is_negligible(step.direction)
    if idle_steps(state, here.loss, models.slope, here.rounding) < PATIENCE:
        return step, Status.RUNNING
    near = is_near_minimum(model, here, state["first_slope"])
    return step, Status.PRECISION if near else Status.STALLED


def _adapt(
    here: Iterate, model: Subspace | Subproblem, settings: Settings, state: dict[str, Any]
) -> HomogeneousStep | None:
    """Raise C_e until the loss falls as the model says, and lower it when the model is good."""
    c_e = min(max(state["c_e"], C_E_RANGE[0]), C_E_RANGE[1])
    state.update(held_back=False, flat=False)
    for retry in range(MAX_RETRIES):
        step = model.solve(Rule(c_e, radius=settings.radius))
        cubic = c_e * step.norm * step.norm * step.norm / 3
        loss, fall = here.trial(step.direction)
        if isinstance(model, Subspace) and step.decrease > here.rounding:
            step, loss, fall = _corrected(here, model, step, loss, fall, settings)
        if math.isfinite(fall) and fall + here.rounding >= 0.1 * (step.decrease - cubic):
            break
        c_e = min(c_e * (4.0 if retry < 4 else 32.0), C_E_RANGE[1])
    else:
        state["c_e"] = c_e
        return None

    eps = torch.finfo(here.point.dtype).eps
    state.update(c_e=c_e, loss=loss, flat=fall <= here.rounding)
    if fall + here.rounding > 0.9 * (step.decrease - cubic):
        # C_e falls only while it shortens the step, or rounding in g would come to move x far.
        binds = step.theta > math.sqrt(eps) * max(-step.ritz_min, step.ritz_max)
        if state["flat"]:
            state["held_back"] = binds and not retry and c_e > C_E_RANGE[0]
            state["relief"] = 0.1 if binds else 1.0
        elif cubic > 1e-4 * step.decrease:
            # Towards the C_e that would have predicted this fall exactly.
            state["relief"] = min(max(abs(step.decrease - fall) / cubic, 0.1), 0.4)
    state["still"] = here.is_negligible(step.direction)
    return replace(step, norm=length(step.direction)) if settings.is_small(here.point) else step


def _corrected(
    here: Iterate,
    model: Subspace,
    step: HomogeneousStep,
    loss: float,
    fall: float,
    settings: Settings,
) -> tuple[HomogeneousStep, float, float]:
    """A straight step climbs the side of a curved valley. One more gradient leads back down.

    That pays even after a good step: off the floor, H overstates the curvature along the valley.
    """
    if not here.gradient_at or not step.converged or settings.radius or not math.isfinite(fall):
        return step, loss, fall
    across = model.curvatures > 100 * (step.theta + step.decrease / step.norm / step.norm)
    if not across.any():
        return step, loss, fall
    with np.errstate(all="ignore"):
        slopes = to_host(here.gradient_at(here.point + step.direction)) @ model.mix
        back = np.where(across, -slopes / model.curvatures, 0.0)
    if math.hypot(*back) < step.norm / 2:
        direction = step.direction + model.lift(back)
        new_loss, new_fall = here.trial(direction)
        if new_fall > fall:
            return replace(step, direction=direction, converged=False), new_loss, new_fall
    return step, loss, fall


def _escape(
    here: Iterate, saddle: Subspace, settings: Settings, state: dict[str, Any]
) -> HomogeneousStep | None:
    """A step along negative curvature, if there is one that the loss bears out."""
    c_e = -saddle.curvatures[0] / max(1.0, length(here.point))
    for _ in range(MAX_RETRIES):
        step = saddle.solve(Rule(max(float(c_e), C_E_RANGE[0]), radius=settings.radius))
        if step.decrease <= here.rounding:
            break
        loss, fall = here.trial(step.direction)
        if here.rounding + 0.1 * step.decrease < fall < math.inf:
            state["loss"] = loss
            return step
        c_e *= 4
    return None


def _start_afresh(state: dict[str, Any]) -> None:
    for key in ("c_e", "sizes", "best_loss", "searched", "held_back", "flat", "near"):
        state.pop(key, None)
