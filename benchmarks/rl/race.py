"""python -m benchmarks.rl.race TASK METHOD SEED: CPU seconds until a method reaches a return.

The method is scored on five deterministic episodes every 10,000 steps, off the clock. It stops at
nine tenths of SAC's published return at 1M steps, or after an hour. The outcome joins the others.
"""

import argparse
import csv
import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from torch import nn

import shsodm_garage
from benchmarks.publish.published import RETURNS
from benchmarks.record import RECORDS
from shsodm_garage.report.data.curve import grouped
from shsodm_garage.report.formats import Table, to_markdown
from shsodm_garage.runs import machine
from shsodm_garage.store.outputs import csv_lines

FILE = RECORDS / "race.csv"
SHARES = (0.5, 0.9)
LIMIT = 3600.0
EVERY = 10_000
EPISODES = 5
# PPO's settings in RL Baselines3 Zoo (MIT), at commit 00128b5, for these tasks' v3. Its SAC
# has the library's defaults, but for the warm-up.
ZOO_KEYS = (
    *("batch_size", "gamma", "learning_rate", "ent_coef", "clip_range"),
    *("n_epochs", "gae_lambda", "max_grad_norm", "vf_coef"),
)
ZOO = {
    "HalfCheetah-v4": (64, 0.98, 2.0633e-5, 4.01762e-4, 0.1, 20, 0.92, 0.8, 0.58096),
    "Walker2d-v4": (32, 0.99, 5.05041e-5, 5.85045e-4, 0.1, 20, 0.95, 1, 0.871923),
    "Humanoid-v4": (256, 0.95, 3.56987e-5, 2.38306e-3, 0.3, 5, 0.9, 2, 0.431892),
    "Hopper-v4": (32, 0.999, 9.80828e-5, 2.29519e-3, 0.2, 5, 0.99, 0.7, 0.835671),
}
WIDE = {"log_std_init": -2, "ortho_init": False, "activation_fn": nn.ReLU, "net_arch": [256, 256]}

Judge = Callable[[float, float], bool]  # Takes the seconds so far and a score. False to stop.


class Outcome(NamedTuple):
    """A level that was not reached within the limit took infinite seconds."""

    task: str
    method: str
    seed: int
    half: float
    nine_tenths: float
    processor: str


def ours(preset: str, task: str, seed: int, judge: Judge) -> None:
    seconds = []

    def goes_on(row: dict[str, float]) -> bool:
        seconds.append(row["Time/CPU"])
        score = row.get("Deterministic/AverageReturn", math.nan)
        return math.isnan(score) or judge(sum(seconds), score)

    settings: dict[str, Any] = {"eval_every": EVERY, "eval_episodes": EPISODES, "device": "cpu"}
    with tempfile.TemporaryDirectory() as out:
        shsodm_garage.train(
            task, preset=preset, seed=seed, steps=1e9, out=out, callback=goes_on, **settings
        )


def sb3_ppo(task: str, seed: int, judge: Judge) -> None:
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    zoo: dict[str, Any] = dict(zip(ZOO_KEYS, ZOO[task], strict=True))
    zoo["policy_kwargs"] = {} if task == "Walker2d-v4" else WIDE
    env = VecNormalize(make_vec_env(task), gamma=zoo["gamma"])
    scored = VecNormalize(make_vec_env(task, seed=10**6 + seed), training=False)
    scored.obs_rms = env.obs_rms
    _learn(PPO("MlpPolicy", env, n_steps=512, seed=seed, device="cpu", **zoo), scored, judge)


def sbx_sac(task: str, seed: int, judge: Judge) -> None:
    from sbx import SAC
    from stable_baselines3.common.env_util import make_vec_env

    model = SAC("MlpPolicy", task, learning_starts=10_000, seed=seed)
    _learn(model, make_vec_env(task, seed=10**6 + seed), judge)


def _learn(model: Any, scored: Any, judge: Judge) -> None:
    from stable_baselines3.common.evaluation import evaluate_policy

    seconds = 0.0
    goes_on = True
    while goes_on:
        began = time.process_time()
        model.learn(EVERY, reset_num_timesteps=False)
        seconds += time.process_time() - began
        goes_on = judge(seconds, float(np.mean(evaluate_policy(model, scored, EPISODES)[0])))


METHODS: dict[str, Callable[[str, int, Judge], None]] = {
    "critic": partial(ours, "critic"),
    "tuned": partial(ours, "tuned"),
    "sbx-sac": sbx_sac,
    "sb3-ppo": sb3_ppo,
}


def race(task: str, method: str, seed: int) -> Outcome:
    levels = np.multiply(SHARES, RETURNS["SAC"][task][-1])
    reached = np.full(len(levels), math.inf)

    def judge(seconds: float, score: float) -> bool:
        if seconds <= LIMIT:
            reached[(score >= levels) & np.isinf(reached)] = round(seconds, 1)
        return seconds < LIMIT and bool(np.isinf(reached).any())

    METHODS[method](task, seed, judge)
    half, nine_tenths = reached.tolist()
    return Outcome(task, method, seed, half, nine_tenths, str(machine.describe()["cpu"]))


def race_table(file: Path) -> Table:
    """Times compare only on one processor, so a task may have no more."""
    with file.open(encoding="utf-8", newline="") as lines:
        found = {  # A seed that was run again counts once.
            (task, method, seed): Outcome(task, method, int(seed), float(half), float(most), cpu)
            for task, method, seed, half, most, cpu in list(csv.reader(lines))[1:]
        }
    rows = []
    for task, runs in grouped(sorted(found.values()), lambda run: run.task).items():
        if len({run.processor for run in runs}) > 1:
            raise ValueError(f"the runs on {task} are of different processors")
        for method, seeds in grouped(runs, lambda run: run.method).items():
            times = [[run.half for run in seeds], [run.nine_tenths for run in seeds]]
            rows.append([task, method, *map(_cell, times)])
    caption = "CPU seconds to a share of SAC's published return at 1M steps: median (each seed)."
    return Table(caption, ["Task", "Method", "To half", "To nine tenths"], rows)


def _cell(seconds: list[float]) -> str:
    median, *each = (
        f"{x:.0f}" if x < math.inf else f"over {LIMIT:.0f}" for x in (np.median(seconds), *seconds)
    )
    return f"{median} ({', '.join(each)})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=ZOO)
    parser.add_argument("method", choices=METHODS)
    parser.add_argument("seed", type=int)
    parser.add_argument("--file", type=Path, default=FILE, help="where the outcomes are kept")
    arguments = parser.parse_args()
    process = psutil.Process()
    process.cpu_affinity([process.cpu_num()])  # JAX starts a thread for each core.
    machine.tune_process()
    outcome = race(arguments.task, arguments.method, arguments.seed)
    with arguments.file.open("ab") as file:
        file.write(csv_lines([outcome] if file.tell() else [Outcome._fields, outcome]))
    print(to_markdown(race_table(arguments.file)))
