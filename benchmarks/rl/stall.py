"""python -m benchmarks.rl.stall: why SHSODM stops climbing on HalfCheetah under `paper`.

Each seed trains until the climb slows. Its policy then goes on in several branches, each with one
setting changed, so that a branch's early pace and its choice of gait play no part.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.record import save_table
from shsodm_garage.report.formats import Table
from shsodm_garage.runs import machine
from shsodm_garage.runs.run import train
from shsodm_garage.store.folder import RETURN, RunFolder

SEEDS = (0, 1, 2)
TRUNK_STEPS, BRANCH_STEPS = 4_000_000, 6_000_000
LAST_EPOCHS = 100
TRUNK = "Before the branch"
BRANCHES: dict[str, dict[str, Any]] = {
    "Unchanged": {},
    "hessian=zero": {"hessian": "zero"},
    "radius=0.02": {"radius": 0.02},
}


def ending(path: Path, **settings: Any) -> tuple[float, float]:
    """Train, and give the last epochs' mean return and the median KL divergence of their steps."""
    train("HalfCheetah-v4", out=path, preset="paper", device="cpu", show_progress=False, **settings)
    rows = RunFolder(path).read_progress()[-LAST_EPOCHS:]
    returns, divergences = ([float(row[key]) for row in rows] for key in (RETURN, "Step/KL"))
    return float(np.mean(returns)), float(np.median(divergences))


def endings(seed: int) -> dict[str, tuple[float, float]]:
    with tempfile.TemporaryDirectory() as scratch:
        trunk = Path(scratch, "trunk")
        found = {TRUNK: ending(trunk, seed=seed, steps=TRUNK_STEPS)}
        for name, change in BRANCHES.items():
            settings = {"seed": seed, "steps": BRANCH_STEPS, "init_from": trunk, **change}
            found[name] = ending(Path(scratch, name), **settings)
    print(f"seed {seed}: {found}", flush=True)
    return found


def table(by_seed: list[dict[str, tuple[float, float]]]) -> Table:
    rows = []
    for name in (TRUNK, *BRANCHES):
        returns, divergences = np.array([found[name] for found in by_seed]).T
        spread = f"{returns.mean():.0f} ± {returns.std(ddof=1):.0f}"
        rows.append([name, *(f"{x:.0f}" for x in returns), spread, f"{divergences.mean():.2g}"])
    header = ["SHSODM", *(f"Seed {seed}" for seed in SEEDS), "Mean ± deviation", "KL of a step"]
    caption = (
        f"HalfCheetah-v4, branched at {TRUNK_STEPS / 1e6:g}M steps and run for "
        f"{BRANCH_STEPS / 1e6:g}M more: the mean return of the last {LAST_EPOCHS} epochs."
    )
    return Table(caption, header, rows)


if __name__ == "__main__":
    machine.tune_process()
    save_table("stall", table([endings(seed) for seed in SEEDS]))
