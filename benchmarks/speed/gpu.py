"""python -m benchmarks.speed.gpu: run the device tests, and time the work on a GPU and on a core.

It needs the `dev` extra. It times what it can, lists what failed, and then exits with 1 if anything
did. `make docs` puts the table in the docs.
"""

import copy
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from benchmarks.record import ROOT, save_table
from benchmarks.speed.direction import force_autograd
from shsodm_garage.algos.device import resolve_device
from shsodm_garage.estimators import AdvantageEstimator, PolicyDerivatives
from shsodm_garage.report.formats import Table
from shsodm_garage.runs import machine
from shsodm_garage.runs.build import Parts, build_seeded, make_baseline
from shsodm_garage.settings.resolve import resolve

WIDTHS = (64, 256, 1024)
REPEATS = 3
# For each preset: the steps of one update, and the column that times its work on the device.
ESTIMATORS = {"paper": (10_000, "Time/Direction"), "critic": (128, "Time/Update")}
TASK = {"env": "HalfCheetah-v4", "horizon": 128}


def parts(preset: str, width: int, device: str) -> Parts:
    critic = {"critic_hidden_sizes": [width, width], "warmup_steps": 0}
    sizes = critic if preset == "critic" else {"hidden_sizes": [width, width]}
    return build_seeded(resolve(None, **TASK, preset=preset, device=device, **sizes))


def update(preset: str, width: int, device: str) -> list[float]:
    """Seconds on one core and on the device, on the same batches and from the same state."""
    steps, column = ESTIMATORS[preset]
    _, sampler, here = parts(preset, width, "cpu")
    there = parts(preset, width, device).algorithm
    seconds = []
    for epoch in range(1 + REPEATS):
        episodes = sampler.obtain_samples(epoch, steps)
        there.load_state_dict(copy.deepcopy(here.state_dict()))
        # An update ends by bringing the new weights to the CPU, which waits for the device.
        seconds.append([algorithm.update(episodes)[column] for algorithm in (here, there)])
    return np.median(seconds[1:], 0).tolist()  # The first loads the kernels.


def product(by_autograd: bool, width: int, device: str) -> list[float]:
    """The same for one H·v."""
    env, sampler, algorithm = parts("paper", width, "cpu")
    episodes = sampler.obtain_samples(0, ESTIMATORS["paper"][0])
    baseline = make_baseline(resolve(None, **TASK, preset="paper"), env.spec)
    batch = AdvantageEstimator()(episodes, baseline)[0]
    if by_autograd:
        force_autograd(algorithm.policy)
    medians = []
    for place, repeats in ((torch.device("cpu"), REPEATS), (torch.device(device), 5 * REPEATS)):
        here = PolicyDerivatives(copy.deepcopy(algorithm.policy).to(place), batch.to(place), "step")
        clock = []
        for _ in range(1 + repeats):
            here.hvp(here.gradient)[0].item()  # Waits for the device.
            clock.append(time.perf_counter())
        medians.append(float(np.median(np.diff(clock))))
    return medians


WORK: dict[str, Callable[[int, str], list[float]]] = {
    "H·v in closed form": partial(product, False),
    "H·v by autograd": partial(product, True),
    "A trajectory update": partial(update, "paper"),
    "A critic's round": partial(update, "critic"),
}


def rows(device: str, failures: list[str]) -> Iterator[list[str]]:
    for name, work in WORK.items():
        for width in WIDTHS:
            try:
                core, gpu = work(width, device)
            except Exception as error:
                failures.append(f"{name} at width {width}: {error!r}")
            else:
                yield [
                    name,
                    str(width),
                    f"{1e3 * core:.2f}",
                    f"{1e3 * gpu:.2f}",
                    f"{core / gpu:.1f}",
                ]


def main() -> None:
    try:
        resolve_device("cuda")
    except ValueError as error:
        sys.exit(str(error))
    tests = [sys.executable, "-m", "pytest", "-q", "tests/test_cuda.py"]
    failures = ["the device tests, as listed above"] * bool(subprocess.call(tests, cwd=ROOT))
    machine.tune_process()
    caption = f"Medians on HalfCheetah-v4, with two hidden layers: {torch.cuda.get_device_name()}."
    header = ["Work", "Width", "One core (ms)", "GPU (ms)", "Ratio"]
    save_table("gpu", Table(caption, header, list(rows("cuda", failures))))
    if failures:
        sys.exit("\n".join(["These failed:", *failures]))


if __name__ == "__main__":
    main()
