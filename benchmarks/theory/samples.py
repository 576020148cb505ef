"""Samples to reach an error ε on ‖x‖^p / p, with noise in the gradient and the Hessian.

A sample is f(x, ξ) = F(x) + ξᵀx + ½xᵀΞx with Gaussian ξ and Ξ. The mean of n samples is one
sample with noise smaller by √n, so a batch of any size costs the same to simulate.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.record import save_figure, save_table
from benchmarks.theory.rates import C_E, DIMENSION, power, start
from shsodm_garage.optim import HSODM, VRHSODM, BatchSchedule, cubic_step
from shsodm_garage.report.formats import Table
from shsodm_garage.report.styles import COLOURS

SEEDS = range(5)
PERIOD = 20
TARGETS = np.logspace(-1.5, -4, 6)
Progress = Iterator[tuple[float, float]]  # The samples used so far, and the error.


def batch_loss(x: torch.Tensor, p: float, size: float, rng: np.random.Generator) -> Callable:
    linear = torch.tensor(rng.normal(size=DIMENSION) / math.sqrt(DIMENSION * size))
    quadratic = torch.tensor(rng.normal(size=(DIMENSION, DIMENSION)) / DIMENSION / math.sqrt(size))
    return lambda: power(x, p) + linear @ x + x @ quadratic @ x / 2


def batch_sizes(p: float, target: float) -> tuple[int, int]:
    """Theorem 4.1's n_g = ε^(−2/α) and n_H = ε^(−1/α), with constants of 1."""
    return math.ceil(target ** (-2 * (p - 1) / p)), math.ceil(target ** (-(p - 1) / p))


def shsodm(p: float, target: float, rng: np.random.Generator) -> Progress:
    x = start()
    sizes = batch_sizes(p, target)
    optimizer = HSODM([x], c_e=C_E)
    for k in count(1):
        optimizer.step(*(batch_loss(x, p, size, rng) for size in sizes))
        yield k * sum(sizes), power(x, p).item()


def vr_shsodm(p: float, target: float, rng: np.random.Generator) -> Progress:
    x = start()
    used = 0
    norm = 0.0
    size, _ = batch_sizes(p, target)
    optimizer = VRHSODM([x], period=PERIOD, c_e=C_E)
    schedule = BatchSchedule(PERIOD, floor=1, cap=size, alpha=p / (p - 1), scale=size)
    for k in count():
        size = schedule.size(k, norm)
        optimizer.step(batch_loss(x, p, size, rng))
        assert optimizer.last_step
        used += size
        norm = optimizer.last_step.norm
        yield used, power(x, p).item()


def scrn(p: float, target: float, rng: np.random.Generator) -> Progress:
    x = start()
    sizes = batch_sizes(p, target)
    for k in count(1):
        first, second = (batch_loss(x, p, size, rng)() for size in sizes)
        (gradient,) = torch.autograd.grad(first, x)
        (graph,) = torch.autograd.grad(second, x, create_graph=True)
        hessian = torch.stack(
            [torch.autograd.grad(part, x, retain_graph=True)[0] for part in graph]
        )
        step = cubic_step(
            gradient, hessian.mv, rho=2 * C_E, lipschitz=p - 1, max_steps=1000, tol=1e-2
        )
        x = (x + step.direction).detach().requires_grad_()
        yield k * sum(sizes), power(x, p).item()


def samples_needed(method: Callable[..., Progress], p: float) -> list[float]:
    """For each ε, the samples used when the mean error over the seeds first falls below it."""
    needed = []
    for target in TARGETS:
        runs = zip(*(method(p, target, np.random.default_rng(seed)) for seed in SEEDS), strict=True)
        means = (np.mean(points, 0) for points, _ in zip(runs, range(500), strict=False))
        needed.append(next((used for used, error in means if error <= target), math.nan))
    return needed


def sgd_samples_needed(p: float) -> list[float]:
    """One sample a step, at the rate k^(−α/2), which balances bias and noise on this F."""
    rng = np.random.default_rng(0)
    needed: list[float] = []
    x = np.full((len(SEEDS), DIMENSION), DIMENSION**-0.5)
    for k in count(1):
        norms = np.sqrt((x * x).sum(1, keepdims=True))
        if (norms**p).mean() / p <= TARGETS[len(needed)]:
            needed.append(float(k))
            if len(needed) == len(TARGETS):
                break
        # ξ + Ξx, with Ξx drawn as the isotropic Gaussian of the same variance.
        variance = (1 + norms**2 * (DIMENSION + 1) / (2 * DIMENSION)) / DIMENSION
        noise = rng.standard_normal(x.shape) * np.sqrt(variance)
        x -= (k + 10) ** (-p / (p - 1) / 2) * (norms ** (p - 2) * x + noise)
    return needed


def main() -> None:
    figure = Figure((9, 2.8), layout="constrained")
    rows = []
    for axes, p in zip(figure.subplots(1, 3, sharey=True), (4, 3, 2), strict=True):
        alpha = p / (p - 1)
        bound = 7 / (2 * alpha) - 1 if alpha < 1.5 else 2 / alpha
        methods: dict[str, tuple[Callable[[float], list[float]], float, str]] = {
            "SGD": (sgd_samples_needed, 4 / alpha - 1, COLOURS["vpg"]),
            "SCRN": (partial(samples_needed, scrn), bound, COLOURS["scrn"]),
            "SHSODM": (partial(samples_needed, shsodm), bound, COLOURS["shsodm"]),
        }
        if alpha < 1.5:
            methods["VR-SHSODM"] = (
                partial(samples_needed, vr_shsodm),
                2 / alpha,
                COLOURS["vr-shsodm"],
            )
        for label, (measure, exponent, colour) in methods.items():
            needed = measure(p)
            (slope, _), covariance = np.polyfit(-np.log(TARGETS), np.log(needed), 1, cov=True)
            fitted = f"{slope:.2f} ± {covariance[0, 0] ** 0.5:.2f}"
            rows.append([f"{alpha:.2f}", label, f"{exponent:.2f}", fitted, f"{needed[-1]:.2g}"])
            style = {"marker": "x", "linestyle": "--"} if label == "SHSODM" else {"marker": "o"}
            axes.loglog(needed, TARGETS, label=label, color=colour, markersize=4, **style)
        axes.set(title=f"p = {p}, α = {alpha:.2f}", xlabel="Samples")
        axes.grid()
    figure.axes[0].set_ylabel("F − F*")
    figure.axes[0].legend()
    header = ["α", "Method", "Table 1's exponent", "Fitted ± standard error", "Samples at ε = 1e-4"]
    caption = f"Samples grow as ε to the minus exponent. Errors are means over {len(SEEDS)} seeds."
    save_table("samples", Table(caption, header, rows))
    save_figure("samples", figure)
