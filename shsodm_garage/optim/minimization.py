"""`minimize`: the method for those who have a function and no training loop."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, HessianUpdateStrategy, OptimizeResult, OptimizeWarning
from torch import Tensor

from shsodm_garage.checks import NotFiniteError, check_finite, check_not_negative
from shsodm_garage.optim.adaptive.descent import Descent
from shsodm_garage.optim.adaptive.iterate import SolverSettings
from shsodm_garage.optim.adaptive.stopping import Status
from shsodm_garage.optim.objectives import ArrayObjective, Function, Objective, TorchObjective
from shsodm_garage.optim.vectors import host

# SciPy's codes, where it has one.
ENDINGS = {
    "converged": (0, "The gradient is within gtol, and no negative curvature was found."),
    "precision": (0, "No more progress is possible at this precision."),
    "maxiter": (1, "The limit of maxiter iterations was reached."),
    "stalled": (
        2,
        "The function does not fall as its derivatives predict. It may be noisy, not smooth or "
        "unbounded, or the derivatives may be wrong.",
    ),
    "not finite": (3, "The function or its derivatives are not finite at the last point."),
    "callback": (99, "The callback raised StopIteration."),
}


def minimize(
    fun: Function,
    x0: Tensor | ArrayLike,
    args: object = (),
    *,
    jac: Function | bool | str | None = None,
    hess: Function | HessianUpdateStrategy | str | None = None,
    hessp: Function | None = None,
    bounds: Bounds | ArrayLike | None = None,
    constraints: object = (),
    callback: Function | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    max_steps: int | None = 200,
    radius: float | None = None,
    disp: bool = False,
    **unknown: object,
) -> OptimizeResult:
    """Find a local minimum of `fun(x, *args)`. Also a `method=` for `scipy.optimize.minimize`.

    Args:
        fun: Gives one number. If `x0` is a tensor it gets tensors, and autograd differentiates it.
            Otherwise it gets float64 arrays, and `jac`, `hess` and `hessp` are as in SciPy.
        x0: The start, of any shape. It is not changed.
        bounds: Refused unless they bound nothing, as are `constraints`.
        callback: Called after each iteration with x, or with the result so far if its one argument
            is named `intermediate_result`. It may raise StopIteration.
        tol: SciPy's name for `gtol`.
        gtol: As in `HSODM`, as are `max_steps` and `radius`.
        maxiter: The most iterations. By default 200 for each variable, and at least 2,000.
        disp: Print the outcome.

    Returns:
        `x`, `fun` and `jac` at the last point; `success`, `status`, `reason` and `message`; and the
        counts `nit`, `nfev`, `njev` and `nhev`.
    """
    if bounds is not None:
        pairs = np.c_[bounds.lb, bounds.ub] if isinstance(bounds, Bounds) else bounds
        ends = np.array(pairs, dtype=float).reshape(-1, 2)  # None becomes NaN.
        if (ends[:, 0] > -np.inf).any() or (ends[:, 1] < np.inf).any():
            raise ValueError("HSODM is an unconstrained method: it cannot take bounds")
    if constraints is not None and not (isinstance(constraints, list | tuple) and not constraints):
        raise ValueError("HSODM is an unconstrained method: it cannot take constraints")
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 2)
    check_not_negative(tol=tol)
    settings = SolverSettings(radius, max_steps, None, tol if gtol is None else gtol)
    objective = _objective(fun, x0, args if isinstance(args, tuple) else (args,), jac, hess, hessp)
    final = solve(objective, settings, maxiter, callback)
    if disp:
        print(final)
    return final


def solve(
    objective: Objective,
    settings: SolverSettings,
    maxiter: int | None,
    callback: Function | None,
    iteration: int = 0,
) -> OptimizeResult:
    """Step from the objective's start until there is a verdict, counting from `iteration`."""
    check_not_negative(maxiter=maxiter)
    maxiter = max(2000, 200 * len(objective.start)) if maxiter is None else maxiter
    descent = Descent(iteration)
    visit = np.errstate(all="ignore")(objective.at)

    def result() -> OptimizeResult:
        return OptimizeResult(
            x=objective.export(here.point),
            fun=here.loss,
            jac=objective.export(here.gradient),
            nit=descent.iteration,
            **objective.counts,
        )

    here = visit(objective.start, descent)
    report = _reporter(callback, result)
    reason = "maxiter" if here.is_finite else "not finite"
    while reason == "maxiter" and descent.iteration < maxiter:
        try:
            step, status = descent.advance(here, settings)
        except NotFiniteError:
            reason = "not finite"
            break
        if status != Status.RUNNING and not objective.make_whole():
            reason = status.value
            break
        descent.iteration += 1
        there = visit(here.point + step.direction if step else here.point, descent)
        if there.is_finite:
            here = there
        else:  # The loss has a value there but no gradient.
            descent.control.shorten()
        try:
            report()
        except StopIteration:
            reason = "callback"

    code, message = ENDINGS[reason]
    return OptimizeResult(result(), success=code == 0, status=code, reason=reason, message=message)


def _objective(fun: Function, x0: Tensor | ArrayLike, args: tuple, *derivatives: Any) -> Objective:
    # SciPy's ways to approximate a derivative all give way to our own differences.
    jac, hess, hessp = (
        None
        if isinstance(f, HessianUpdateStrategy) or str(f) in ("2-point", "3-point", "cs")
        else f
        for f in derivatives
    )
    for name, given in {"jac": jac, "hess": hess, "hessp": hessp}.items():
        flag = name == "jac" and isinstance(given, bool)
        if not (given is None or callable(given) or flag):
            raise ValueError(f"{name} must be a function or None, not {given!r}")
        if given and isinstance(x0, Tensor):
            raise ValueError(f"autograd differentiates a function of tensors: leave out {name}")
    start = (
        x0.detach().clone() if isinstance(x0, Tensor) else torch.from_numpy(np.array(x0, ndmin=1))
    )
    if start.is_complex() or not start.numel():
        raise ValueError("x0 must hold at least one number, and no complex ones")
    if not isinstance(x0, Tensor) or not start.is_floating_point():
        start = start.double()
    if start.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"x0 must be float32 or float64, not {start.dtype}")
    check_finite("x0", start)
    if isinstance(x0, Tensor):
        return TorchObjective(fun, args, start)
    arrays = ArrayObjective(fun, args, cast(Tensor, start.numpy()), jac, hess, hessp)
    if not (jac or hess or hessp):
        try:
            arrays.value(arrays.start)
        except (TypeError, AttributeError) as error:  # SciPy makes an array of any x0.
            tensors = TorchObjective(fun, args, start)
            try:
                tensors.value(tensors.start)
            except Exception:
                raise error from None
            tensors.export = lambda vector: arrays.export(cast(Tensor, host(vector)))
            return tensors
    return arrays


def _reporter(
    callback: Function | None, result: Callable[[], OptimizeResult]
) -> Callable[[], object]:
    if callback is None:
        return lambda: None
    try:
        wants_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # Some builtins have no signature.
        wants_result = False
    if wants_result:
        return lambda: callback(intermediate_result=result())
    return lambda: callback(result().x)
