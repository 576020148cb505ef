"""Hessian-vector products to solve one subproblem, as the condition number κ grows."""

import numpy as np
import scipy.optimize
import torch
from matplotlib.figure import Figure

from benchmarks.record import save_figure, save_table
from shsodm_garage.optim import cubic_step
from shsodm_garage.optim.steps.homogeneous import Subproblem
from shsodm_garage.optim.steps.search import Rule
from shsodm_garage.report.formats import Table
from shsodm_garage.report.styles import COLOURS

DIMENSION = 1000
TOLERANCE = 1e-6
CAP = 50_000
KAPPAS = [10**power for power in range(1, 8)]
METHODS = {
    "HSODM": COLOURS["shsodm"],
    "HSODM with the hard-case check": COLOURS["vr-shsodm"],
    "trust-krylov": COLOURS["trpo"],
    "SCRN's descent": COLOURS["scrn"],
}


def products(kappa: float, theta: float) -> list[float]:
    """For eigenvalues from 1/κ to 1, and the C_e whose solution has this θ. NaN if unsolved."""
    diagonal = np.geomspace(1 / kappa, 1, DIMENSION)
    gradient = np.random.default_rng(0).normal(size=DIMENSION) / DIMENSION
    radius = float(np.linalg.norm(gradient / (diagonal + theta)))
    g = torch.tensor(gradient)
    hvp = torch.tensor(diagonal).mul
    rule = Rule(c_e=theta / radius)

    def if_solved(count: int, direction: np.ndarray) -> float:
        residual = np.linalg.norm((diagonal + theta) * direction + gradient)
        return count if residual <= 10 * TOLERANCE * np.linalg.norm(gradient) else np.nan

    subproblem = Subproblem(g, hvp, tol=TOLERANCE)
    steps = [subproblem._solve_in_basis(rule), subproblem.solve(rule)]
    counts = [if_solved(step.hvp_count, step.direction.numpy()) for step in steps]
    rho = 2 * theta / radius
    counts.append(if_solved(*trust_krylov(diagonal, gradient, rho / 2, radius)))
    descent = cubic_step(g, hvp, rho=rho, lipschitz=1, max_steps=CAP, perturbation=0, tol=TOLERANCE)
    return [*counts, if_solved(descent.hvp_count, descent.direction.numpy())]


def trust_krylov(
    diagonal: np.ndarray, g: np.ndarray, c_e: float, radius: float
) -> tuple[int, np.ndarray]:
    """SciPy on the cubic model, told the solution's norm. A gradient costs one product too."""
    norm = np.linalg.norm
    options = {"inexact": False, "gtol": TOLERANCE * norm(g), "maxiter": 200}
    result = scipy.optimize.minimize(
        lambda d: g @ d + d @ (diagonal * d) / 2 + c_e * norm(d) ** 3 / 3,
        np.zeros(DIMENSION),
        jac=lambda d: g + (diagonal + c_e * norm(d)) * d,
        hessp=lambda d, v: (diagonal + c_e * norm(d)) * v + c_e * d * (d @ v) / (norm(d) or 1),
        method="trust-krylov",
        options=options | {"initial_trust_radius": radius, "max_trust_radius": 2 * radius},
    )
    return result.njev + result.nhev, result.x


def main() -> None:
    figure = Figure((7.2, 2.8), layout="constrained")
    rows = []
    regimes = {"θ = 0.01": lambda kappa: 0.01, "θ = 1/κ": lambda kappa: 1 / kappa}
    for axes, (regime, theta) in zip(
        figure.subplots(1, 2, sharey=True), regimes.items(), strict=True
    ):
        table = np.array([products(kappa, theta(kappa)) for kappa in KAPPAS])
        for (label, colour), counts in zip(METHODS.items(), table.T, strict=True):
            rows.append([regime, label, *("–" if np.isnan(n) else f"{n:,.0f}" for n in counts)])
            line = "--" if label == "trust-krylov" else "-"
            axes.loglog(KAPPAS, counts, line, label=label, color=colour, marker="o", markersize=3)
        axes.set(title=regime, xlabel="Condition number κ")
        axes.grid()
    figure.axes[0].set_ylabel("Products")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    header = ["Shift", "Solver", *(f"κ = 1e{power}" for power in range(1, 8))]
    caption = f"Products to a relative residual of {TOLERANCE:g}, n = {DIMENSION:,}; – is unsolved."
    save_table("conditioning", Table(caption, header, rows))
    save_figure("conditioning", figure)
