"""How an update's time and memory grow, and whether a long run's memory does."""

import multiprocessing
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.record import save_table
from benchmarks.speed.timing import timed_config
from shsodm_garage.report.formats import Table
from shsodm_garage.runs import machine
from shsodm_garage.runs.build import build

CASES: list[dict[str, Any]] = [{}, {"batch_size": 100_000}, {"hidden_sizes": [227, 227]}]
HUMANOID_STEPS = 500_000


def peak_memory() -> int:
    """The high-water mark since the last call, on Linux."""
    status = Path("/proc/self/status").read_text()
    Path("/proc/self/clear_refs").write_text("5")
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def one_case(settings: dict[str, Any]) -> tuple[int, int, float, float]:
    config = timed_config("HalfCheetah-v4", **settings)
    _, sampler, algo = build(config)
    episodes = sampler.obtain_samples(0, config.batch_size)
    algo.update(episodes.split()[0])  # Loads the libraries' code, which is no cost of the batch.
    peak_memory()
    before = psutil.Process().memory_info().rss
    algo.update(episodes)
    memory = peak_memory() - before
    machine.tune_process()  # Only now: memory that malloc keeps would hide the peak.
    seconds = np.median([algo.update(episodes)["Time/Update"] for _ in range(7)])
    return config.batch_size, sum(p.numel() for p in algo.policy.parameters()), seconds, memory


def main() -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = pool.map(one_case, CASES, chunksize=1)
    *_, base_seconds, base_memory = results[0]
    rows = [
        [
            f"{batch:,}",
            f"{parameters:,}",
            f"{1000 * seconds:.0f} (×{seconds / base_seconds:.1f})",
            f"{memory / 1e6:.0f} (×{memory / base_memory:.1f})",
        ]
        for batch, parameters, seconds, memory in results
    ]
    header = ["Batch", "Parameters", "Milliseconds", "Peak added MB"]
    save_table("scaling", Table("One SHSODM update on HalfCheetah-v4.", header, rows))


def humanoid_memory() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        flags = f"train --env Humanoid-v4 --preset paper --steps {HUMANOID_STEPS} --device cpu"
        command = [sys.executable, "-m", "shsodm_garage", *flags.split(), "--out", scratch]
        process, readings = psutil.Popen(command, stdout=subprocess.DEVNULL), []
        while process.poll() is None:
            readings.append(process.memory_info().rss)
            time.sleep(0.05)
    assert process.returncode == 0
    peaks = [f"{part.max() / 1e6:.0f}" for part in np.array_split(np.array(readings), 5)]
    caption = f"Peak resident MB in each fifth of a {HUMANOID_STEPS:,}-step Humanoid-v4 run."
    save_table("memory", Table(caption, ["1st", "2nd", "3rd", "4th", "5th"], [peaks]))
