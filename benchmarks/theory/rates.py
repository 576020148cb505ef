"""Deterministic convergence on ‖x‖^p / p, which is gradient-dominated with α = p/(p − 1)."""

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.record import save_figure, save_table
from shsodm_garage.optim import HSODM
from shsodm_garage.report.formats import Table
from shsodm_garage.report.styles import COLOURS

DIMENSION = 10
C_E = 3.0
FLOOR = 1e-100
CASES = {4: "sublinear, k^−8", 3: "linear", 2.5: "superlinear", 2: "superlinear"}


def power(x: torch.Tensor, p: float) -> torch.Tensor:
    return x.square().sum() ** (p / 2) / p


def start() -> torch.Tensor:
    return torch.full((DIMENSION,), DIMENSION**-0.5, dtype=torch.float64, requires_grad=True)


def errors(p: float) -> np.ndarray:
    x = start()
    optimizer = HSODM([x], c_e=C_E)
    values = [1 / p]
    while len(values) < 1000 and values[-1] > FLOOR:
        optimizer.step(lambda: power(x, p))
        values.append(power(x, p).item())
    return np.array(values)


def main() -> None:
    figure = Figure((9, 2.4), layout="constrained")
    rows = []
    for axes, (p, claim) in zip(figure.subplots(1, len(CASES)), CASES.items(), strict=True):
        values = errors(p)
        values = values[values > FLOOR]
        alpha = p / (p - 1)
        steps = np.arange(1, len(values) + 1)
        tail = slice(len(values) // 2, None)
        ratios = values[1:] / values[:-1]
        slope = np.polyfit(np.log(steps[tail]), np.log(values[tail]), 1)[0]
        middle = f"{ratios[len(ratios) // 2]:.3g}"
        last = f"{ratios[-1]:.3g}"
        rows.append(
            [p, f"{alpha:.2f}", claim, middle, last, f"{slope:.2f}" if alpha < 1.5 else "–"]
        )
        axes.plot(steps, values, color=COLOURS["shsodm"], marker="o" if len(values) < 20 else None)
        axes.set(title=f"p = {p}, α = {alpha:.2f}", xlabel="Iteration", yscale="log")
        axes.set_xscale("log" if alpha < 1.5 else "linear")
        axes.grid()
    figure.axes[0].set_ylabel("F − F*")
    header = ["p", "α", "Paper's rate", "Error ratio, midway", "Error ratio, last", "Log-log slope"]
    save_table("rates", Table(f"HSODM on the p-th power of the norm, C_e = {C_E:g}.", header, rows))
    save_figure("rates", figure)
