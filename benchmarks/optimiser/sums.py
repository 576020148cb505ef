"""Finite sums on generated data: `minimize_sum` against tuned Adam, LBFGS and SAGA."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from benchmarks.optimiser.solvers import FinishedError
from benchmarks.record import save_table
from shsodm_garage.optim import VRHSODM, minimize, minimize_sum
from shsodm_garage.report.formats import Table

SAMPLES = 50_000
GAP = 1e-6
PASSES = 300
RIDGE = 1e-5
Cost = tuple[float, float]  # Passes and CPU seconds to the gap. Infinite if it was not reached.
UNSOLVED = (math.inf, math.inf)


class Sum(NamedTuple):
    loss: Callable[..., Tensor]  # Of the weights and a batch.
    start: Tensor
    data: tuple[Tensor, ...]
    is_linear: bool = False  # A classifier that scikit-learn has.


def normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def features(width: int, condition: float) -> Tensor:
    """Correlated, with a covariance of this condition number."""
    spread = torch.logspace(0, -math.log10(condition) / 2, width, dtype=torch.float64)
    return normal(SAMPLES, width) * spread @ torch.linalg.qr(normal(width, width)).Q


def softmax() -> Sum:
    x = features(40, 1e4)
    y = (x @ normal(40, 5)).softmax(1).multinomial(1)[:, 0]

    def loss(w: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return cross_entropy(x @ w, y) + RIDGE / 2 * w.square().sum()

    return Sum(loss, 0 * normal(40, 5), (x, y), is_linear=True)


def logistic() -> Sum:
    x = features(100, 1e3)
    y = (x @ normal(100)).sigmoid().bernoulli()

    def loss(w: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(x @ w, y) + RIDGE / 2 * w @ w

    return Sum(loss, 0 * normal(100), (x, y), is_linear=True)


def phase_retrieval() -> Sum:
    a = features(100, 1e2)
    y = (a @ normal(100) / 5).square() + 0.1 * normal(SAMPLES)
    return Sum(lambda w, a, y: ((a @ w).square() - y).square().mean(), normal(100) / 5, (a, y))


def factorisation() -> Sum:
    """Noisy entries of a 100 by 100 matrix of rank 4."""
    i = torch.randint(100, (SAMPLES,))
    j = torch.randint(100, 200, (SAMPLES,))
    truth = normal(200, 4) * torch.logspace(0, -0.5, 4)
    y = (truth[i] * truth[j]).sum(1) + 0.1 * normal(SAMPLES)

    def loss(w: Tensor, i: Tensor, j: Tensor, y: Tensor) -> Tensor:
        return ((w[i] * w[j]).sum(1) - y).square().mean() + RIDGE / 2 * w.square().sum()

    return Sum(loss, 0.3 * normal(200, 4), (i, j, y))


def localisation() -> Sum:
    """Noisy squared distances between 200 points in space."""
    i = torch.randint(200, (SAMPLES,))
    j = torch.randint(200, (SAMPLES,))
    truth = normal(200, 3) * torch.tensor([1, 0.7, 0.4])
    y = (truth[i] - truth[j]).square().sum(1) + 0.1 * normal(SAMPLES)

    def loss(w: Tensor, i: Tensor, j: Tensor, y: Tensor) -> Tensor:
        errors = (w[i] - w[j]).square().sum(1) - y
        return errors.square().mean() / 4 + RIDGE / 2 * w.square().sum()

    return Sum(loss, 0.5 * normal(200, 3), (i, j, y))


REGRESSIONS = {"Softmax": softmax, "Phase retrieval": phase_retrieval}
TUNING = {**REGRESSIONS, "Localisation": localisation}
HELD_OUT = {"Logistic": logistic, "Factorisation": factorisation}


class Race:
    """One problem and its least loss. Checking the gap is off the clock and costs no passes."""

    def __init__(self, make: Callable[[], Sum], seed: int) -> None:
        torch.manual_seed(seed)
        self.problem = make()
        self.seed = seed
        near = self.problem.start.clone().requires_grad_()
        minimize_sum([near], lambda *batch: self.problem.loss(near, *batch), self.problem.data)
        self.least = minimize(self.problem.loss, near, self.problem.data, gtol=1e-7).fun

    def run(self, solver: Callable[..., None], setting: object = None) -> Cost:
        self.cost = UNSOLVED
        self.gap = math.inf
        self.begun = time.process_time()
        torch.manual_seed(self.seed)
        with suppress(FinishedError):
            solver(self, self.problem.start.clone().requires_grad_(), setting)
        return self.cost

    def check(self, weights: Tensor, passes: float, loss: float | None = None) -> None:
        now = time.process_time()
        loss = loss or self.problem.loss(weights.detach(), *self.problem.data).item()
        self.gap = min(self.gap, loss - self.least)
        if self.gap <= GAP and passes <= PASSES:
            self.cost = passes, now - self.begun
        if self.gap <= GAP or passes >= PASSES:
            raise FinishedError
        self.begun += time.process_time() - now


def ours(race: Race, w: Tensor, _: object) -> None:
    minimize_sum(
        [w],
        lambda *batch: race.problem.loss(w, *batch),
        race.problem.data,
        callback=lambda intermediate_result: race.check(w, intermediate_result.passes),
        seed=race.seed,
    )


def lbfgs(race: Race, w: Tensor, history: int) -> None:
    optimizer = torch.optim.LBFGS([w], 1, 10**6, None, 0, 0, history, "strong_wolfe")
    passes = iter(range(1, PASSES + 1))

    def closure() -> Tensor:
        loss = race.problem.loss(w, *race.problem.data)
        (w.grad,) = torch.autograd.grad(loss, w)
        race.check(w, next(passes), loss.item())
        return loss

    optimizer.step(closure)


def adam(race: Race, w: Tensor, setting: tuple[float, int]) -> None:
    """On batches of 1,000, at a rate that falls a thousandfold over the given epochs."""
    rate, epochs = setting
    optimizer = torch.optim.Adam([w], rate)
    for epoch in range(1, epochs + 1):
        for rows in torch.randperm(SAMPLES).split(1000):
            loss = race.problem.loss(w, *(column[rows] for column in race.problem.data))
            (w.grad,) = torch.autograd.grad(loss, w)
            optimizer.step()
        optimizer.param_groups[0]["lr"] *= 1e-3 ** (1 / epochs)
        race.check(w, epoch)


def saga(race: Race, w: Tensor, _: object) -> None:
    """It has no callback, so it is run afresh for more and more epochs, and the last run counts."""
    from sklearn.linear_model import LogisticRegression

    x, y = (column.numpy() for column in race.problem.data)
    for epochs in np.unique(np.geomspace(8, PASSES, 17).round().astype(int)).tolist():
        race.begun = time.process_time()
        options = {"fit_intercept": False, "tol": 0, "max_iter": epochs, "random_state": race.seed}
        with warnings.catch_warnings(action="ignore"):  # That it has not converged.
            fit = LogisticRegression(C=1 / (RIDGE * SAMPLES), solver="saga", **options).fit(x, y)
        race.check(torch.from_numpy(fit.coef_.T).reshape(w.shape), epochs)


def recursive(race: Race, w: Tensor, batch: int) -> None:
    """Algorithm 4, for 30 passes. A restart has all the data for g, and a tenth of it for H."""
    optimizer = VRHSODM([w])
    samples = 0
    in_hessian = 0

    def closure(rows: Tensor) -> Tensor:
        nonlocal samples
        samples += len(rows)
        return race.problem.loss(w, *(column[rows] for column in race.problem.data))

    while samples < 30 * SAMPLES:
        rows = torch.randperm(SAMPLES)
        if optimizer.restarts_next:
            in_hessian = SAMPLES // 10
            optimizer.step(partial(closure, rows), partial(closure, rows[:in_hessian]))
        else:
            in_hessian += 2 * batch
            optimizer.step(partial(closure, rows[:batch]))
        samples += in_hessian * (optimizer.last_step.hvp_count if optimizer.last_step else 0)
        race.check(w, samples / SAMPLES)


RIVALS: dict[Callable[..., None], list[object]] = {
    lbfgs: [10, 100],
    adam: [(rate, epochs) for rate in (0.03, 0.1, 0.3, 1, 3) for epochs in (20, 60)],
}


def cell(costs: list[Cost], gaps: list[float]) -> str:
    passes, seconds = np.array(costs).T
    if np.median(passes) == math.inf:
        return f"gap {np.median(gaps):.0e}"
    span = f"{min(passes):.0f}–{max(passes):.0f}".replace("inf", "∞")
    return f"{np.median(passes):.0f} ({span}), {np.median(seconds):.2f} s"


def recursion() -> None:
    rows = []
    for name, make in REGRESSIONS.items():
        races = [Race(make, seed) for seed in range(3)]
        cells = [
            cell([race.run(recursive, batch) for race in races], [race.gap for race in races])
            for batch in (1000, 5000)
        ]
        rows.append([name, *cells])
    caption = "VRHSODM within 30 passes, by its batch between restarts, on the same seeds."
    save_table("optimiser-recursion", Table(caption, ["Problem", "1,000", "5,000"], rows))


def main() -> None:
    rows = []
    for name, make in (HELD_OUT | TUNING).items():
        trials, races = ([Race(make, seed) for seed in seeds] for seeds in [(100, 101), range(3)])

        def score(solver: Callable[..., None], setting: object, on: list[Race] = trials) -> tuple:
            return sum(race.run(solver, setting)[0] for race in on), sum(race.gap for race in on)

        best = {s: min(options, key=partial(score, s)) for s, options in RIVALS.items()}
        print(name, "chose", *best.values())
        row = [name + ", held out" * (name in HELD_OUT)]
        for solver in (ours, lbfgs, adam, saga):
            applies = solver is not saga or races[0].problem.is_linear
            costs = [race.run(solver, best.get(solver)) for race in races if applies]
            row.append(cell(costs, [race.gap for race in races]) if applies else "–")
        rows.append(row)
    caption = f"Passes to a gap of {GAP:g} (median and range of 3 seeds), and CPU time."
    header = ["Problem", "minimize_sum", "LBFGS", "Adam", "SAGA"]
    save_table("optimiser-sums", Table(caption, header, rows))
