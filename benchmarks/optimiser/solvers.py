"""Each optimiser behind one signature, with the same derivatives and the same clock."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from benchmarks.optimiser.classic import Problem
from shsodm_garage.optim import HSODM, minimize

FOREVER = 10**9


class FinishedError(Exception):
    pass


class Meter:
    """Evaluates a problem, counts gradients and products, and ends the run.

    Attributes:
        solved: The work and the CPU seconds at the first gradient within `gtol`, if there was one.
        curve: The CPU seconds and the loss, at each new least loss.
    """

    def __init__(self, problem: Problem, seconds: float, gtol: float) -> None:
        self.problem = problem
        self._seconds = seconds
        self._gtol = gtol
        self.work = 0
        self.best = math.inf
        self._begun = time.process_time()
        self.solved: tuple[int, float] | None = None
        self.curve: list[tuple[float, float]] = []
        self._x = self._gradient_x = np.empty(0)

    def loss(self, x: Tensor) -> Tensor:
        loss = self.problem.loss(x)
        now = time.process_time() - self._begun
        if now > self._seconds:
            raise FinishedError
        if (value := loss.item()) < self.best:
            self.best = value
            self.curve.append((now, value))
        return loss

    def count_gradient(self, gradient: Tensor) -> None:
        self.work += 1
        if torch.linalg.vector_norm(gradient.detach()) <= self._gtol:
            self.solved = self.work, time.process_time() - self._begun
            raise FinishedError

    # For SciPy. A point's graph is built once, and serves its gradient and all its products.

    def fun(self, x: np.ndarray) -> float:
        if not np.array_equal(x, self._x):
            self._x = x.copy()
            self._leaf = torch.tensor(x, dtype=self.problem.start.dtype, requires_grad=True)
            self._loss = self.loss(self._leaf)
        return self._loss.item()

    def jac(self, x: np.ndarray, graph: bool = True) -> np.ndarray:
        if not np.array_equal(x, self._gradient_x):
            self.fun(x)
            self._gradient_x = self._x
            self._graph_leaf = self._leaf
            (self._gradient,) = torch.autograd.grad(self._loss, self._leaf, create_graph=graph)
            self.count_gradient(self._gradient)
        return self._gradient.detach().numpy().astype(float)

    def hessp(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, self._gradient_x):
            self.jac(x)
        self.work += 1
        if time.process_time() - self._begun > self._seconds:
            raise FinishedError
        along = torch.from_numpy(vector).to(self._gradient.dtype)
        (image,) = torch.autograd.grad(self._gradient, self._graph_leaf, along, retain_graph=True)
        return image.numpy().astype(float)


def in_scipy(meter: Meter, method: str | Callable[..., object], **options: object) -> None:
    second: dict[str, object] = {"jac": meter.jac, "hessp": meter.hessp}
    derivatives = {"jac": partial(meter.jac, graph=False)} if method == "L-BFGS-B" else second
    start = meter.problem.start.double().numpy()
    options = {"maxiter": FOREVER, **options}
    with warnings.catch_warnings(action="ignore"):  # Of overflow at trial points.
        scipy.optimize.minimize(meter.fun, start, method=method, options=options, **derivatives)


def hsodm_steps(meter: Meter) -> None:
    x = meter.problem.start.clone().requires_grad_()
    optimizer = HSODM([x], gtol=0.0)
    passes = [0]

    def count(result: Tensor) -> None:  # Called for every backward pass that reaches x.
        if passes[0]:
            meter.work += 1
        else:
            meter.count_gradient(result)
        passes[0] += 1

    def closure() -> Tensor:
        passes[0] = 0  # A loss is followed by its gradient, and then by products.
        return meter.loss(x)

    x.register_hook(count)
    while not optimizer.done:
        optimizer.step(closure)


def in_torch(meter: Meter, kind: type, **options: object) -> None:
    x = meter.problem.start.clone().requires_grad_()
    optimizer = kind([x], **options)

    def closure() -> Tensor:
        loss = meter.loss(x)
        (x.grad,) = torch.autograd.grad(loss, x)
        meter.count_gradient(x.grad)
        return loss

    while True:
        before = x.detach().clone() if kind is torch.optim.LBFGS else None
        optimizer.step(closure)
        if before is not None and (torch.equal(before, x) or x.isnan().any()):
            return


Solver = Callable[..., None]
# Every stopping test of their own is off, so that only the meter ends a run that is going well.
SOLVERS: dict[str, Solver] = {
    "HSODM in SciPy": partial(in_scipy, method=minimize, gtol=0.0),
    "HSODM.step": hsodm_steps,
    "trust-krylov": partial(in_scipy, method="trust-krylov", gtol=0.0),
    "Newton-CG": partial(in_scipy, method="Newton-CG", xtol=1e-30),
    "L-BFGS-B": partial(in_scipy, method="L-BFGS-B", gtol=0.0, ftol=0.0, maxfun=FOREVER),
    "torch LBFGS": partial(
        in_torch,
        kind=torch.optim.LBFGS,
        line_search_fn="strong_wolfe",
        max_iter=100,
        tolerance_grad=0.0,
        tolerance_change=0.0,
    ),
    "Adam": partial(in_torch, kind=torch.optim.Adam),
}
LOOKS: dict[str, dict] = {
    "HSODM in SciPy": {"color": "#0072b2", "linestyle": "--", "linewidth": 2, "zorder": 3},
    "HSODM.step": {"color": "#0072b2", "linewidth": 2, "zorder": 3},
    "trust-krylov": {"color": "#d55e00"},
    "Newton-CG": {"color": "#e69f00", "linestyle": "-."},
    "L-BFGS-B": {"color": "#009e73"},
    "torch LBFGS": {"color": "#cc79a7", "linestyle": "--"},
    "Adam": {"color": "#666666", "linestyle": ":"},
}


def run(name: str, problem: Problem, seconds: float, gtol: float = 0.0, **options: object) -> Meter:
    meter = Meter(problem, seconds, gtol)
    with suppress(FinishedError):
        SOLVERS[name](meter, **options)
    return meter


def warm_up(problem: Problem) -> None:
    """Keep first-use imports off the clock."""
    torch.optim.Adam([torch.zeros(1)]).step()
    for name in SOLVERS:
        run(name, problem, 0.1)
