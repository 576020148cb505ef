"""The method as a `torch.optim.Optimizer`, for any twice-differentiable loss."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from shsodm_garage.optim.autograd import Closure, LossDerivatives, read, write
from shsodm_garage.optim.checks import check_count, check_positive
from shsodm_garage.optim.closures import repeatable
from shsodm_garage.optim.homogeneous import HomogeneousStep, Subproblem
from shsodm_garage.optim.recursion import Derivatives, RecursiveEstimate
from shsodm_garage.optim.search import Rule

C_E_RANGE = (1e-12, 1e30)
MAX_RETRIES = 30


class HSODM(torch.optim.Optimizer):
    """The homogeneous second-order descent method: Algorithm 3, one iteration a `step`.

        optimizer = HSODM(model.parameters())
        optimizer.step(lambda: loss_function(model(x), y))

    The closure returns the loss and does not call `backward`. It may be called several times in
    a step, and must use the same minibatch each time.

    Args:
        params: The parameters. They are optimised as one vector, so groups share their options.
        c_e: A fixed C_e, which gives Algorithm 3 exactly. By default C_e adapts to the loss.
        radius: A bound on the step's Euclidean norm.
        max_steps: The most Hessian-vector products in a step; None for no cap.
        tol: The subproblem's tolerance, as in `homogeneous_step`.

    Attributes:
        last_step: The latest `HomogeneousStep` taken, or None if no step lowered the loss.
    """

    last_step: HomogeneousStep | None = None

    def __init__(
        self,
        params: ParamsT,
        c_e: float | None = None,
        radius: float | None = None,
        max_steps: int | None = 200,
        tol: float | None = None,
    ) -> None:
        check_positive(c_e=c_e, radius=radius, tol=tol)
        check_count(max_steps=max_steps)
        super().__init__(params, {"c_e": c_e, "radius": radius, "max_steps": max_steps, "tol": tol})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if any(param_group.get(key, value) != value for key, value in self.defaults.items()):
            raise ValueError("HSODM optimises all parameters as one vector: no per-group options")
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Closure, hessian_closure: Closure | None = None
    ) -> Tensor:
        """Algorithm 3: estimate g and H, solve for d, and move to x + d.

        Args:
            closure: The loss on the gradient's batch, of n_g samples.
            hessian_closure: The loss on the Hessian's batch, of n_H samples, if that differs.

        Returns:
            The loss before the step.
        """
        options, parameters, state = self.param_groups[0], self._parameters, self._state
        closure = repeatable(closure, parameters[0].device)
        if hessian_closure:
            hessian_closure = repeatable(hessian_closure, parameters[0].device)
        here = LossDerivatives(parameters, closure, hessian_closure)
        estimate = self._estimate(here, closure, hessian_closure)
        subproblem = Subproblem(
            estimate.gradient,
            estimate.hvp,
            max_steps=options["max_steps"],
            tol=options["tol"],
            seed=state.setdefault("iteration", 0),
        )
        start = read(parameters)
        if options["c_e"] is None:
            self.last_step = self._adapt(subproblem, closure, here, estimate)
        else:
            self.last_step = subproblem.solve(Rule(options["c_e"], radius=options["radius"]))
        if self.last_step:
            write(parameters, start + self.last_step.direction)
        state["previous"] = start
        state["iteration"] += 1
        return here.loss

    @property
    def _parameters(self) -> list[Tensor]:
        groups = self.param_groups
        parameters = [p for group in groups for p in group["params"] if p.requires_grad]
        if not parameters:
            raise ValueError("every parameter is frozen")
        return parameters

    @property
    def _state(self) -> dict[str, Any]:
        # torch files state under a parameter; ours belongs to all of them.
        state = self.state[self.param_groups[0]["params"][0]]
        trained = [p.requires_grad for group in self.param_groups for p in group["params"]]
        if state.get("trained") != trained:
            state.pop("previous", None)
            state["trained"] = trained
        return state

    def _estimate(
        self, here: LossDerivatives, closure: Closure, hessian_closure: Closure | None
    ) -> Derivatives:
        return here

    def _adapt(
        self, subproblem: Subproblem, closure: Closure, here: LossDerivatives, used: Derivatives
    ) -> HomogeneousStep | None:
        """Raise C_e until the loss falls as the model says, and lower it when the model is good."""
        state, start, loss = self._state, read(self._parameters), float(here.loss)
        rounding = 10 * torch.finfo(here.loss.dtype).eps * abs(loss)
        c_e = state.get("c_e", 1.0)
        if "previous" in state and abs(loss - state.get("loss", loss)) > rounding:
            # A new minibatch. A step always looks good on the batch that it was fitted to, so
            # let this one judge the last step.
            c_e *= 0.7 if loss < self._loss_at(state["previous"], closure) else 1.5
        elif state.get("model_was_good"):
            c_e *= 0.4
        c_e = min(max(c_e, C_E_RANGE[0]), C_E_RANGE[1])

        for retry in range(MAX_RETRIES):
            trial = c_e * 4.0**retry
            step = subproblem.solve(Rule(trial, radius=self.param_groups[0]["radius"]))
            new_loss = self._loss_at(start + step.direction, closure)
            # With variance reduction, the model's slope is not this batch's.
            actual = loss - new_loss - float((used.gradient - here.gradient) @ step.direction)
            predicted = step.decrease - trial * step.norm**3 / 3
            if math.isfinite(actual) and actual + rounding >= 0.1 * predicted:
                was_good = actual + rounding > 0.9 * predicted
                state.update(c_e=trial, loss=new_loss, model_was_good=was_good)
                return step
        state.update(c_e=trial, loss=loss, model_was_good=False)
        return None

    def _loss_at(self, point: Tensor, closure: Closure) -> float:
        # Gradients stay on, for losses that differentiate inside the closure.
        with self._moved_to(point), torch.enable_grad():
            return float(closure().detach())

    @contextmanager
    def _moved_to(self, point: Tensor) -> Iterator[None]:
        start = read(self._parameters)
        write(self._parameters, point)
        try:
            yield
        finally:
            write(self._parameters, start)


class VRHSODM(HSODM):
    """HSODM with variance reduction: Algorithm 4.

    Every `period` steps (K_C) the estimates restart from the closure's batch, which should then
    be a large one: see `restarts_next` and `BatchSchedule`. In between, each batch is evaluated
    at this point and the last. The period's graphs are kept, so memory grows with `period`.
    Graphs cannot be saved: the step after `load_state_dict` is a restart.
    """

    def __init__(self, params: ParamsT, period: int = 5, **options: Any) -> None:
        check_count(period=period)
        super().__init__(params, **options)
        self.param_groups[0]["period"] = period
        self._recursion = RecursiveEstimate(period)

    def __setstate__(self, state: dict[str, Any]) -> None:  # load_state_dict calls this too.
        super().__setstate__(state)
        self._recursion = RecursiveEstimate(self.param_groups[0]["period"])

    @property
    def restarts_next(self) -> bool:
        return self._recursion.restarts_next or "previous" not in self._state

    def _estimate(
        self, here: LossDerivatives, closure: Closure, hessian_closure: Closure | None
    ) -> Derivatives:
        def before() -> LossDerivatives:
            with self._moved_to(self._state["previous"]):
                return LossDerivatives(self._parameters, closure, hessian_closure)

        if self.restarts_next:
            self._recursion.clear()
        self._recursion.update(here, before)
        return self._recursion
