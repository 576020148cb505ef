"""Networks at equal CPU time: on all their data, and in minibatches."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.nn.functional import mse_loss

from benchmarks.optimiser import networks
from benchmarks.optimiser.solvers import LOOKS, SOLVERS, Meter, run
from benchmarks.optimiser.tuning import chosen
from benchmarks.record import save_figure, save_table
from shsodm_garage.optim import HSODM, VRHSODM
from shsodm_garage.report.formats import Table

SECONDS = 2.0
SEEDS = range(3)
NOISE = 0.1
NAMES = [name for name in SOLVERS if name != "HSODM in SciPy"]


def spread(values: list[float]) -> str:
    return f"{np.median(values):.1e} ({min(values):.1e} to {max(values):.1e})"


def least_by(meter: Meter, times: np.ndarray) -> np.ndarray:
    seconds, losses = np.array(meter.curve).T
    return losses[(np.searchsorted(seconds, times, "right") - 1).clip(0)]


def full_batch() -> None:
    makers = networks.HELD_OUT + networks.TUNING
    figure = Figure((9, 2.9), layout="constrained")
    times = np.linspace(0, SECONDS, 200)
    header = ["Solver"]
    rows = [[name] for name in NAMES]
    for axes, make in zip(figure.subplots(1, len(makers)), makers, strict=True):
        problems = [make(seed, torch.float32) for seed in SEEDS]
        # Seed by seed, so that a change in the machine's load falls on every solver.
        meters = [[run(n, p, SECONDS, **chosen("networks", n)) for n in NAMES] for p in problems]
        for name, row, runs in zip(NAMES, rows, zip(*meters, strict=True), strict=True):
            row.append(spread([meter.best for meter in runs]))
            curve = np.median([least_by(meter, times) for meter in runs], 0)
            axes.semilogy(times, curve, label=name, **LOOKS[name])
        header.append(f"{problems[0].name}, {'tuning' if make in networks.TUNING else 'held out'}")
        axes.set(title=header[-1], xlabel="CPU seconds")
        axes.grid()
    figure.axes[0].set_ylabel("Least loss so far")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    caption = f"The least loss in {SECONDS:g} CPU seconds, in float32: median and range of 3 seeds."
    save_table("optimiser-networks", Table(caption, header, rows))
    save_figure("optimiser-networks", figure)


def excess_loss(make: Callable, batch: int, seed: int) -> float:
    """The squared error from the noiseless function, after training on noisy samples of it."""
    torch.manual_seed(seed)
    network = networks.Network(8, 32, 32, 1)
    x = networks.cube(20_000, 8, torch.float32)
    clean = (3 * x[:, :1] * x[:, 1:2]).sin() + (2 * x[:, 2:3] + x[:, 3:4]).cos()
    y = clean + NOISE * torch.randn_like(clean)
    weights = network.start(seed, torch.float32).requires_grad_()
    optimizer = make([weights])
    begun = time.process_time()

    def closure(rows: torch.Tensor) -> torch.Tensor:
        loss = mse_loss(network(weights, x[rows]), y[rows])
        if not isinstance(optimizer, HSODM):
            (weights.grad,) = torch.autograd.grad(loss, weights)
        return loss

    while time.process_time() - begun < SECONDS:
        size = batch * (4 if getattr(optimizer, "restarts_next", False) else 1)
        optimizer.step(partial(closure, torch.randint(len(x), (size,))))
    return mse_loss(network(weights, x), clean).item()


def minibatches() -> None:
    rows = []
    for batch in (128, 1024):
        adams = {lr: partial(torch.optim.Adam, lr=lr) for lr in (0.01, 0.003)}
        costs = {lr: sum(excess_loss(a, batch, s) for s in (100, 101)) for lr, a in adams.items()}
        lr = min(costs, key=costs.__getitem__)
        makers: list[Callable] = [HSODM, VRHSODM, adams[lr]]
        cells = [spread([excess_loss(make, batch, seed) for seed in SEEDS]) for make in makers]
        rows.append([batch, *cells, lr])
    caption = f"Error from the true function after {SECONDS:g} s: median and range of 3 seeds."
    header = ["Batch", "HSODM", "VRHSODM", "Adam", "Adam's tuned rate"]
    save_table("optimiser-minibatches", Table(caption, header, rows))
