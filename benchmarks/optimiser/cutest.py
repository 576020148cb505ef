"""`minimize` against SciPy's methods on CUTEst: what each solves, at what cost, and its verdict."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.optimize

from benchmarks.optimiser.s2mpj import Problem, problems
from benchmarks.optimiser.solvers import FOREVER, FinishedError
from benchmarks.record import save_table
from shsodm_garage.optim import minimize
from shsodm_garage.report.formats import Table

GTOL = 1e-5
BUDGET = 6000
# Their own stopping tests are off, so that only the meter ends a run that is going well.
OPTIONS: dict[str, dict[str, float]] = {
    "HSODM": {"gtol": 0},
    "trust-krylov": {"gtol": 0},
    "trust-exact": {"gtol": 0},
    "trust-ncg": {"gtol": 0},
    "Newton-CG": {"xtol": 1e-30},
    "BFGS": {"gtol": 0},
    "L-BFGS-B": {"gtol": 0, "ftol": 0, "maxfun": FOREVER},
}


class Meter:
    """Counts gradients and products, and ends the run at `gtol` or when the budget is spent."""

    def __init__(self, problem: Problem, gtol: float = GTOL, budget: int = BUDGET) -> None:
        self.problem = problem
        self._gtol = gtol
        self._budget = budget
        self.work = 0
        self.values = 0
        self.best = np.inf
        self.solved = False

    def _spend(self) -> None:
        if max(self.work, self.values) > self._budget:
            raise FinishedError

    def fun(self, x: np.ndarray) -> float:
        self.values += 1
        self._spend()
        value = self.problem.fun(x)
        self.best = min(self.best, value)
        return value

    def jac(self, x: np.ndarray) -> np.ndarray:
        self.work += 1
        self._spend()
        gradient = self.problem.jac(x)
        if gradient @ gradient < self._gtol**2:
            self.solved = True
            raise FinishedError
        return gradient

    def hessp(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        self.work += 1
        self._spend()
        return self.problem.hessp(x, vector)

    def hess(self, x: np.ndarray) -> np.ndarray:
        """It counts as n products, but as one evaluation against the budget."""
        self._budget += len(x) - 1
        return np.array([self.hessp(x, unit) for unit in np.eye(len(x))])


def run(name: str, meter: Meter, start: np.ndarray) -> None:
    second: dict[str, Callable[..., np.ndarray]] = {"hessp": meter.hessp}
    if name == "trust-exact":
        second = {"hess": meter.hess}
    # SciPy's methods raise these when they meet a NaN, or a subproblem that they cannot solve.
    failures = () if name == "HSODM" else (ValueError, UnboundLocalError)
    with warnings.catch_warnings(action="ignore"), suppress(FinishedError, *failures):
        scipy.optimize.minimize(
            meter.fun,
            start,
            method=minimize if name == "HSODM" else name,
            jac=meter.jac,
            options={"maxiter": BUDGET // 6, **OPTIONS[name]},
            **second,
        )


def cost(name: str, problem: Problem) -> tuple[float, float]:
    """The work and the CPU seconds to a small gradient. Infinite if it is not reached."""
    meter = Meter(problem)
    begun = time.process_time()
    run(name, meter, problem.start)
    return (meter.work, time.process_time() - begun) if meter.solved else (np.inf, np.inf)


def verdict(problem: Problem) -> str:
    """`minimize`'s own, at its defaults. A success is false if a rival gets lower from there."""
    meter = Meter(problem, 0.0, 2 * BUDGET)
    try:
        result = minimize(meter.fun, problem.start, jac=meter.jac, hessp=meter.hessp)
    except FinishedError:
        return "out of budget"
    if result.success:
        for name in ("trust-exact", "BFGS"):
            run(name, rival := Meter(problem, 0.0, 50), result.x)
            if rival.best < result.fun - 1e-6 * max(1.0, abs(result.fun)):
                return "false success"
    return result.reason


def summary(costs: np.ndarray) -> list[list[str]]:
    """`costs` has the shape (problems, solvers, 2)."""
    solved = np.isfinite(costs[..., 0])
    rival = list(OPTIONS).index("trust-krylov")
    rows = []
    for k, name in enumerate(OPTIONS):
        ours, theirs = (costs[solved[:, k] & solved[:, rival], j] for j in (k, rival))
        total = ours.sum(0) / theirs.sum(0)
        typical = np.exp(np.log(ours / theirs).mean(0))
        ratios = [f"{a:.2f} ({b:.2f})" for a, b in zip(total, typical, strict=True)]
        rows.append([name, str(solved[:, k].sum()), *ratios])
    return rows


def main() -> None:
    chosen = problems(held_out=True)
    costs = np.array([[cost(name, problem) for name in OPTIONS] for problem in chosen])
    verdicts = [verdict(problem) for problem in chosen]
    rows = [
        [p.name, len(p.start), said, *(f"{w:.0f} / {t:.4f}" if w < np.inf else "–" for w, t in row)]
        for p, said, row in zip(chosen, verdicts, costs, strict=True)
    ]
    caption = f"Work / CPU seconds to ‖g‖ < {GTOL:g}, and HSODM's verdict at its defaults."
    save_table(
        "optimiser-cutest-problems", Table(caption, ["Problem", "n", "Verdict", *OPTIONS], rows)
    )
    successes = sum(said in ("converged", "precision", "false success") for said in verdicts)
    caption = (
        f"{len(chosen)} held-out problems. At its defaults HSODM reported {successes} successes, "
        f"{verdicts.count('false success')} of them false."
    )
    save_table(
        "optimiser-cutest", Table(caption, ["Solver", "Solved", "Work", "CPU time"], summary(costs))
    )
