"""`minimize`: the method for those who have a function and no training loop."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult, OptimizeWarning
from torch import Tensor

from shsodm_garage.checks import NotFiniteError, check_finite, check_not_negative
from shsodm_garage.optim.adaptive.descent import descend
from shsodm_garage.optim.adaptive.models import Iterate, Settings
from shsodm_garage.optim.adaptive.stopping import Status
from shsodm_garage.optim.objectives import ArrayObjective, Function, TorchObjective

# SciPy's codes, where it has one.
ENDINGS = {
    "converged": (0, "The gradient is within gtol, and no negative curvature was found."),
    "precision": (0, "No more progress is possible at this precision."),
    "maxiter": (1, "The limit of maxiter iterations was reached."),
    "stalled": (
        2,
        "The function does not fall as its derivatives promise. It may be noisy, not smooth or "
        "unbounded, or the derivatives may be wrong.",
    ),
    "not finite": (3, "The derivatives are not finite at the last point."),
    "callback": (99, "The callback raised StopIteration."),
}


def minimize(
    fun: Function,
    x0: Any,
    args: Any = (),
    *,
    jac: Function | bool | str | None = None,
    hess: Function | str | None = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    max_steps: int | None = 200,
    radius: float | None = None,
    disp: bool = False,
    **unknown: Any,
) -> OptimizeResult:
    """Find a local minimum of `fun(x, *args)`. Also a `method=` for `scipy.optimize.minimize`.

    Args:
        fun: Gives one number. If `x0` is a tensor it gets tensors, and autograd differentiates it.
            Otherwise it gets float64 arrays, and `jac`, `hess` and `hessp` are as in SciPy.
        x0: The start, of any shape. It is not changed.
        bounds: Refused, as are `constraints`.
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
        raise ValueError("HSODM is an unconstrained method: it cannot take bounds")
    if constraints is not None and not (isinstance(constraints, list | tuple) and not constraints):
        raise ValueError("HSODM is an unconstrained method: it cannot take constraints")
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 2)
    check_not_negative(tol=tol, maxiter=maxiter)
    settings = Settings(radius, max_steps, gtol=tol if gtol is None else gtol)
    objective, point = _objective(
        fun, x0, args if isinstance(args, tuple) else (args,), jac, hess, hessp
    )
    maxiter = max(2000, 200 * len(point)) if maxiter is None else maxiter
    state: dict[str, Any] = {"iteration": 0, "loss": objective.value(point)}
    if not math.isfinite(state["loss"]):
        raise NotFiniteError("fun is not finite at x0")
    gradient, hvp = objective.derivatives(point)
    check_finite("the gradient at x0", gradient)

    def result() -> OptimizeResult:
        x, slope = objective.export(point), objective.export(gradient)
        counts = {"nit": state["iteration"], **objective.counts}
        return OptimizeResult(x=x, fun=state["loss"], jac=slope, **counts)

    def gradient_at(other: Tensor) -> Tensor:
        return objective.derivatives(other)[0]

    report, reason = _reporter(callback, result), "maxiter"
    while state["iteration"] < maxiter:
        loss = state["loss"]
        rounding, accuracy = 10 * objective.eps * abs(loss), objective.accuracy
        here = Iterate(point, loss, gradient, hvp, rounding, accuracy, objective.value, gradient_at)
        try:
            step, status = descend(here, settings, state)
        except NotFiniteError:
            reason = "not finite"
            break
        if status != Status.RUNNING:
            reason = status.value
            break
        if step:
            point = point + step.direction
            gradient, hvp = objective.derivatives(point)
        state["iteration"] += 1
        try:
            report()
        except StopIteration:
            reason = "callback"
            break

    final, (code, message) = result(), ENDINGS[reason]
    final.update(success=code == 0, status=code, reason=reason, message=message)
    if disp:
        print(final)
    return final


def _objective(
    fun: Function, x0: Any, args: tuple, jac: Any, hess: Any, hessp: Any
) -> tuple[TorchObjective | ArrayObjective, Tensor]:
    differences = ("2-point", "3-point")
    jac, hess = (None if isinstance(f, str) and f in differences else f for f in (jac, hess))
    for name, given in {"jac": jac, "hess": hess, "hessp": hessp}.items():
        flag = name == "jac" and isinstance(given, bool)
        if not (given is None or callable(given) or flag):
            raise ValueError(f"{name} must be a function or None, not {given!r}")
        if given and isinstance(x0, Tensor):
            raise ValueError(f"autograd differentiates a function of tensors: leave out {name}")
    start = x0.detach() if isinstance(x0, Tensor) else torch.tensor(np.array(x0, ndmin=1))
    if start.is_complex() or not start.numel():
        raise ValueError("x0 must hold at least one number, and no complex ones")
    if not isinstance(x0, Tensor) or not start.is_floating_point():
        start = start.double()
    if start.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"x0 must be float32 or float64, not {start.dtype}")
    point = check_finite("x0", start).reshape(-1).clone()
    if isinstance(x0, Tensor):
        return TorchObjective(fun, args, start), point
    arrays = ArrayObjective(fun, args, start, jac, hess, hessp)
    if not (jac or hess or hessp):
        try:
            arrays.value(point)
        except (TypeError, AttributeError) as error:  # SciPy makes an array of any x0.
            tensors = TorchObjective(fun, args, start, arrays.export)
            try:
                tensors.value(point)
            except Exception:
                raise error from None
            return tensors, point
    return arrays, point


def _reporter(callback: Function | None, result: Callable[[], OptimizeResult]) -> Callable[[], Any]:
    if callback is None:
        return lambda: None
    try:
        wants_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # Some builtins have no signature.
        wants_result = False
    if wants_result:
        return lambda: callback(intermediate_result=result())
    return lambda: callback(result().x)
