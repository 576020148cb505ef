"""What users call besides a long run, by command and from Python, at two sizes."""

import contextlib
import io
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from garage import EnvSpec
from torch import Tensor, nn
from torch.distributions import Categorical

import shsodm_garage
from benchmarks.record import save_table
from shsodm_garage import cli
from shsodm_garage.optim import minimize
from shsodm_garage.policies import TorchPolicy
from shsodm_garage.report.formats import Table
from shsodm_garage.report.tables import MISSING

TASK = "Swimmer-v5"  # No preset was tuned on it.
STARTS = {
    "--help": ("-m", "shsodm_garage", "--help"),
    "Importing train": ("-c", "from shsodm_garage import train"),
}
# Each takes the size, 1 or 10.
COMMANDS: dict[str, Callable[[int], str]] = {
    "train, 2,000 steps of Acrobot": lambda n: (
        f"train --env Acrobot-v1 --steps {2000 * n} --set batch_size=2000"
    ),
    "eval, 2 episodes": lambda n: f"eval run1 --episodes {2 * n}",
    "export, width 32": lambda n: f"export run{n} --out policy{n}.onnx",
    "resume for an epoch, width 32": lambda n: f"resume run{n} --steps 2000",
    "report, 2 runs": lambda n: f"report seeds{n}",
}


class OwnPolicy(TorchPolicy):
    def __init__(self, env_spec: EnvSpec) -> None:
        super().__init__(env_spec, "OwnPolicy")
        self.layers = nn.Sequential(nn.Linear(6, 64), nn.GELU(), nn.Linear(64, 3))

    def forward(self, observations: Tensor) -> tuple[Categorical, dict[str, Tensor]]:
        return Categorical(logits=self.layers(observations)), {}


def own_policy(size: int) -> None:
    env = shsodm_garage.GymnasiumEnv("Acrobot-v1")
    policy = OwnPolicy(env.spec)
    sampler = shsodm_garage.BatchedSampler(policy, env, seed=0)
    baseline = shsodm_garage.NormalisedLinearBaseline(env.spec)
    algorithm = shsodm_garage.SHSODM(env.spec, policy, baseline, sampler)
    algorithm.update(sampler.obtain_samples(0, 2000 * size))


def rosenbrock(size: int) -> None:
    start = torch.zeros(10 * size, dtype=torch.float64)
    minimize(lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(), start)


CALLS = {"Your own policy, 2,000 steps": own_policy, "minimize, 10 variables": rosenbrock}


def in_a_process(*arguments: str) -> str:
    began = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return f"{sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - began:.2f}"


def in_this_one(work: Callable[..., object], argument: object) -> str:
    began = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        if work(argument):
            raise RuntimeError(f"{argument} failed")
    return f"{time.process_time() - began:.2f}"


def make_inputs() -> None:
    def train(out: str, **settings: Any) -> None:
        short: dict[str, Any] = {"steps": 1, "batch_size": 1000}
        shsodm_garage.train(TASK, out=out, show_progress=False, **short | settings)

    for size in (1, 10):
        train(f"run{size}", hidden_sizes=[32 * size] * 2)
        for seed in range(2 * size):
            train(f"seeds{size}/{seed}", seed=seed, horizon=20, batch_size=20, steps=100)


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name, arguments in STARTS.items():
            rows.append([name, in_a_process(*arguments), *[MISSING] * 3])
        Path("command").mkdir()
        with contextlib.chdir("command"):
            make_inputs()
        for way in ("warm-up", "python"):  # The first loads what a process loads once.
            shutil.copytree("command", way)
        for name, command in COMMANDS.items():
            lines = [command(size).split() for size in (1, 10)]
            with contextlib.chdir("command"):
                row = [in_a_process("-m", "shsodm_garage", *line) for line in lines]
            with contextlib.chdir("warm-up"):
                in_this_one(cli.main, lines[0])
            with contextlib.chdir("python"):
                rows.append([name, *row, *(in_this_one(cli.main, line) for line in lines)])
    for name, call in CALLS.items():
        call(1)
        rows.append([name, MISSING, MISSING, *(in_this_one(call, size) for size in (1, 10))])
    header = ["", "Command", "Ten times the size", "Python", "Ten times the size"]
    save_table("commands", Table("CPU seconds, of one call each.", header, rows))
