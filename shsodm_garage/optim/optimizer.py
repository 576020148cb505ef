"""The method as a `torch.optim.Optimizer`, for any twice-differentiable loss."""

import copy
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from shsodm_garage.checks import check_count, check_positive
from shsodm_garage.optim.adaptive.control import StepControl
from shsodm_garage.optim.adaptive.descent import Descent
from shsodm_garage.optim.adaptive.iterate import Iterate, SolverSettings
from shsodm_garage.optim.adaptive.preconditioner import Preconditioner
from shsodm_garage.optim.adaptive.scaling import Scaling
from shsodm_garage.optim.adaptive.stopping import Status, Stopping
from shsodm_garage.optim.autograd import (
    Closure,
    LossDerivatives,
    checked_loss,
    custom_functions,
    moved,
    pull_back,
    read,
    write,
)
from shsodm_garage.optim.closures import Stamp, repeatable, second_order
from shsodm_garage.optim.groups import SHARED, ParamGroup, Trained, check_group
from shsodm_garage.optim.recursion import Derivatives, RecursiveEstimate
from shsodm_garage.optim.steps.homogeneous import HomogeneousStep
from shsodm_garage.optim.vectors import norm

# A state dict is flat, and has a key for each field of each part. These keys differ from the names.
STORED_KEYS = {
    "c_e_factor": "relief",
    "first_gradient_norm": "first_slope",
    "best_gradient_norm": "best_slope",
    "final_gradient_norm": "final_slope",
    "preconditioner": "memory",
}


@dataclass
class OptimizerState(Descent):
    """The iteration's state, with the last point and what the groups were like then."""

    previous: Tensor | None = None
    trained: list[bool] | None = None
    asked: list[float | None] | None = None  # The settings.
    rate: float = 0.0  # The sum of the learning rates.

    def to_dict(self) -> dict[str, object]:
        """Plain values and tensors, which `torch.load` accepts with `weights_only`."""
        values = vars(self).copy()
        for part in ("control", "scaling", "stopping"):
            values |= vars(values.pop(part))
        values["preconditioner"] = self.scaling.preconditioner and vars(values["preconditioner"])
        return {STORED_KEYS.get(name, name): value for name, value in values.items()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "OptimizerState":
        """Whatever `stored` lacks takes its default, and whatever else it holds is dropped."""
        stored = {**stored, "memory": stored.get("memory") and Preconditioner(**stored["memory"])}

        def load(kind: type) -> Any:
            values = ((f.name, stored.get(STORED_KEYS.get(f.name, f.name))) for f in fields(kind))
            return kind(**{name: value for name, value in values if value is not None})

        stored.update(control=load(StepControl), scaling=load(Scaling), stopping=load(Stopping))
        return load(cls)


class HSODM(torch.optim.Optimizer):
    """The homogeneous second-order descent method: Algorithm 3, one iteration a `step`.

        optimizer = HSODM(model.parameters())
        while not optimizer.done:
            optimizer.step(lambda: loss_function(model(x), y))

    The closure returns the loss, and need not call `backward`. It may be called several times in
    a step, and must use the same minibatch each time.

    Args:
        params: The parameters, as one vector. Groups may differ in `lr` and `weight_decay` alone.
        c_e: A fixed C_e, which gives Algorithm 3 exactly. By default C_e adapts to the loss.
        radius: A bound on the step's Euclidean norm, before `lr`.
        max_steps: The most Hessian-vector products in a step; None for no cap.
        tol: Solve each subproblem to this tolerance, as `homogeneous_step` does. By default, unless
            C_e is fixed, it is solved only as far as the products pay.
        lr: Multiplies the step. At 0 a group is held still, and the others are solved without it.
        weight_decay: λ, of a penalty ½ λ‖x‖² that is added to the loss.
        gtol: The gradient norm that counts as converged. By default 1e-6, times the first
            gradient's norm if that is below 1; or 0, with 24 variables or fewer.

    Attributes:
        last_step: The latest `HomogeneousStep`, before `lr`, or None if the latest took none.
        status: The stopping test's verdict, as of the latest step.
    """

    last_step: HomogeneousStep | None = None
    status = Status.RUNNING
    _keeps_graphs = False

    def __init__(
        self,
        params: ParamsT,
        c_e: float | None = None,
        radius: float | None = None,
        max_steps: int | None = 200,
        tol: float | None = None,
        *,
        lr: float = 1.0,
        weight_decay: float = 0.0,
        gtol: float | None = None,
    ) -> None:
        check_positive(c_e=c_e)
        shared = {"c_e": c_e, **vars(SolverSettings(radius, max_steps, tol, gtol))}
        super().__init__(params, {**shared, "lr": lr, "weight_decay": weight_decay})
        self._stamps: list[Stamp] = []

    def __setstate__(self, state: dict[str, object]) -> None:  # load_state_dict calls this too.
        super().__setstate__(state)
        for group in (self.defaults, *self.param_groups):
            for key, value in {"lr": 1.0, "weight_decay": 0.0, "gtol": None}.items():
                group.setdefault(key, value)
        for owner, values in self.state.items():  # Steps write into it: it must be ours alone.
            self.state[owner] = copy.deepcopy(values)
        self.status = Status.RUNNING
        self._stamps = []

    def add_param_group(self, param_group: ParamGroup) -> None:
        """As torch's, but a group may differ in `lr` and `weight_decay` alone."""
        for key in SHARED:
            if param_group.get(key, self.defaults[key]) != self.defaults[key]:
                raise ValueError(
                    f"HSODM optimises all parameters as one vector: no per-group {key}"
                )
        check_group({**self.defaults, **param_group})
        super().add_param_group(param_group)

    @property
    def done(self) -> bool:
        """Whether the stopping test has been met. It does not prevent further steps."""
        return self.status != Status.RUNNING

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Closure, hessian_closure: Closure | None = None
    ) -> Tensor:
        """Algorithm 3: estimate g and H, solve for d, and move to x + d.

        Args:
            closure: The loss on the gradient's batch, of n_g samples.
            hessian_closure: The loss on the Hessian's batch, of n_H samples, if that differs.

        Returns:
            The loss before the step, without weight decay's penalty.
        """
        if not callable(closure):
            raise TypeError("step needs a closure: a function that computes and returns the loss")
        trained = Trained(self.param_groups)
        options = self.param_groups[0]
        self.last_step = None
        if not trained.parameters:
            self.status = Status.RUNNING  # A warm-up may start from 0.
            with torch.enable_grad():
                return checked_loss(second_order(closure)).detach()
        state = self._state(trained)
        asked = [options[key] for key in SHARED[1:]]
        rate = sum(trained.rates)
        if state.asked != asked or rate > state.rate:
            state.stopping.forget()
        if options["radius"]:
            state.scaling.make_euclidean()
        loss, here = self._iterate(trained, state, closure, hessian_closure)

        if here.is_new and state.previous is not None:
            state.control.judge_by_new_batch(here, state.previous)
        step, self.status = state.advance(here, SolverSettings(*asked), options["c_e"])
        if step:
            self.last_step = replace(step, norm=norm(step.direction))
            direction = trained.scaled(step.direction)
            if direction is not step.direction and options["c_e"] is None:
                state.control.record(here.trial(direction))
            write(trained.parameters, here.point + direction)
        state.iteration += 1
        state.previous = here.point
        state.asked = asked
        state.rate = rate
        self.state[options["params"][0]] = state.to_dict()
        return loss

    def _state(self, trained: Trained) -> OptimizerState:
        # torch files state under a parameter; ours belongs to all of them.
        state = OptimizerState.from_dict(self.state[self.param_groups[0]["params"][0]])
        same = state.trained == trained.mask
        return state if same else OptimizerState(state.iteration, trained=trained.mask)

    def _iterate(
        self, trained: Trained, state: OptimizerState, first: Closure, second: Closure | None
    ) -> tuple[Tensor, Iterate]:
        """The closure's loss, and all that a step needs to know of it."""
        parameters = trained.parameters
        plain: list[Tensor] = []

        def prepared(given: Closure) -> Closure:
            safe = repeatable(second_order(given, parameters, self._stamps), parameters[0].device)
            return trained.penalised(safe, plain)

        def loss_at(point: Tensor) -> float:
            with moved(parameters, point):
                return float(closure().detach())

        def gradient_at(point: Tensor) -> Tensor:
            with moved(parameters, point):
                return pull_back(closure(), parameters, None)

        closure = prepared(first)
        hessian_closure = second and prepared(second)
        own = LossDerivatives(parameters, closure, hessian_closure, self._keeps_graphs)
        used = self._estimate(trained, own, (closure, hessian_closure))
        loss = own.loss.item()
        eps = max(torch.finfo(x.dtype).eps for x in (own.loss, *parameters))
        here = Iterate(read(parameters), loss, used.gradient, used.hvp, eps, loss_at, gradient_at)
        here.is_opaque = partial(custom_functions, own.loss)
        expected = state.control.loss
        here.is_new = expected is not None and abs(loss - expected) > here.rounding
        here.correction = None if used is own else used.gradient - own.gradient
        return plain[0], here

    def _estimate(
        self, trained: Trained, here: LossDerivatives, closures: tuple[Closure, Closure | None]
    ) -> Derivatives:
        return here


class VRHSODM(HSODM):
    """HSODM with variance reduction: Algorithm 4.

    Every `period` steps (K_C) the estimates restart from the closure's batch, which should then
    be a large one: see `restarts_next` and `BatchSchedule`. In between, each batch is evaluated
    at this point and the last. The period's graphs are kept, so memory grows with `period`.
    Graphs cannot be saved: the step after `load_state_dict` is a restart.
    """

    _keeps_graphs = True

    def __init__(self, params: ParamsT, period: int = 5, **options: Any) -> None:
        check_count(period=period)
        super().__init__(params, **options)
        self.param_groups[0]["period"] = period
        self._recursion = RecursiveEstimate(period)

    def __setstate__(self, state: dict[str, object]) -> None:  # load_state_dict calls this too.
        super().__setstate__(state)
        self._recursion = RecursiveEstimate(self.param_groups[0]["period"])

    @property
    def restarts_next(self) -> bool:
        """Whether the next step restarts the estimates, and so wants a large batch."""
        previous = self._state(Trained(self.param_groups)).previous
        return self._recursion.restarts_next or previous is None

    def _estimate(
        self, trained: Trained, here: LossDerivatives, closures: tuple[Closure, Closure | None]
    ) -> Derivatives:
        def before() -> LossDerivatives:
            previous = self._state(trained).previous
            assert previous is not None
            with moved(trained.parameters, previous):
                return LossDerivatives(trained.parameters, *closures)

        if self.restarts_next:
            self._recursion.clear()
        self._recursion.update(here, before)
        return self._recursion
