"""python -m benchmarks.rl.spectrum: the condition number of the paper's sampled Hessian."""

import copy
from collections.abc import Iterator

import torch
from garage.experiment.deterministic import set_seed
from torch import Tensor

from benchmarks.record import ROOT, save_table
from shsodm_garage.estimators import PolicyDerivatives
from shsodm_garage.grids.grid import TIMED_BATCH, TIMED_ENVS
from shsodm_garage.report.formats import Table
from shsodm_garage.runs import machine
from shsodm_garage.runs.build import build
from shsodm_garage.settings.resolve import resolve

UPDATES = (1, 10, 100)


def spectra(env: str) -> Iterator[tuple[int, Tensor]]:
    """Every eigenvalue, in float64, at a few points of one run with the printed estimator."""
    set_seed(0)
    printed = ROOT / "results/paper" / env / "shsodm+hessian-trajectory/seed0/config.yaml"
    _, sampler, algo = build(resolve(printed, device="cpu"))
    for updates in range(max(UPDATES) + 1):
        episodes = sampler.obtain_samples(updates, TIMED_BATCH)
        if updates in UPDATES:
            batch, _ = algo._advantages(episodes, algo._baseline, torch.float64)
            here = PolicyDerivatives(copy.deepcopy(algo.policy).double(), batch)
            hessian = torch.eye(len(here.gradient), dtype=torch.float64)
            for row in hessian:
                row.copy_(here.hvp(row))
            yield updates, torch.linalg.eigvalsh(hessian)
        algo.update(episodes)


def describe(eigenvalues: Tensor) -> list[str]:
    sizes = eigenvalues.abs()
    ratios = [f"{sizes.max() / size:.0e}" for size in (sizes.min(), sizes.median())]
    return [*ratios, f"{(eigenvalues < 0).double().mean():.0%}"]


if __name__ == "__main__":
    machine.tune_process()
    rows = [[env, n, *describe(values)] for env in TIMED_ENVS for n, values in spectra(env)]
    header = ["Task", "Updates", "Largest / smallest", "Largest / median", "Negative"]
    caption = (
        f"Eigenvalues of the sampled Hessian, by absolute size: batch {TIMED_BATCH:,}, seed 0."
    )
    save_table("spectrum", Table(caption, header, rows))
