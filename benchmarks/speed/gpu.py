"""python -m benchmarks.speed.gpu: run the device tests, and time an update on a GPU and on a core.

It needs the `dev` extra. `make docs` then puts the table in the docs.
"""

import copy
import subprocess
import sys
from typing import Any

import numpy as np
import torch

from benchmarks.record import ROOT, save_table
from shsodm_garage.algos.device import policy_size, resolve_device
from shsodm_garage.report.formats import Table
from shsodm_garage.runs import machine
from shsodm_garage.runs.build import build_seeded
from shsodm_garage.settings.resolve import resolve

WIDTHS, REPEATS = (64, 256, 1024), 3
# For each preset: the steps of one update, and the column that times its work on the device.
ESTIMATORS = {"paper": (10_000, "Time/Direction"), "critic": (250, "Time/Update")}


def compare(preset: str, width: int, device: str) -> list[str]:
    """A row of the table. Both sides update on the same batches, from the same state."""
    steps, column = ESTIMATORS[preset]
    settings: dict[str, Any] = {"hidden_sizes": [width, width], "horizon": 250}
    critic = {"critic_hidden_sizes": [width, width], "warmup_steps": 0, "round_steps": 250}
    settings |= critic if preset == "critic" else {"norm": "kl"}
    (_, sampler, here), (_, _, there) = (
        build_seeded(resolve(env="HalfCheetah-v4", preset=preset, device=place, **settings))
        for place in ("cpu", device)
    )
    seconds = []
    for epoch in range(1 + REPEATS):
        episodes = sampler.obtain_samples(epoch, steps)
        there.load_state_dict(copy.deepcopy(here.state_dict()))
        # An update ends by bringing the new weights to the CPU, which waits for the device.
        seconds.append([algorithm.update(episodes)[column] for algorithm in (here, there)])
    core, gpu = 1000 * np.median(seconds[1:], 0)  # The first loads the kernels.
    name = "Critic" if preset == "critic" else "Trajectory"
    sizes = [str(width), f"{policy_size(here.policy):,}"]
    return [name, *sizes, f"{core:.0f}", f"{gpu:.0f}", f"{core / gpu:.2f}"]


def main() -> None:
    try:
        resolve_device("cuda")
    except ValueError as error:
        sys.exit(str(error))
    tests = [sys.executable, "-m", "pytest", "-q", "tests/test_cuda.py"]
    if subprocess.run(tests, cwd=ROOT).returncode:
        sys.exit("the device tests failed, so nothing was timed")
    machine.tune_process()
    rows = [compare(preset, width, "cuda") for preset in ESTIMATORS for width in WIDTHS]
    caption = f"One update on HalfCheetah-v4, median of {REPEATS}: {torch.cuda.get_device_name()}."
    header = ["Estimator", "Width", "Policy's parameters", "One core (ms)", "GPU (ms)", "Ratio"]
    save_table("gpu", Table(caption, header, rows))


if __name__ == "__main__":
    main()
