"""The critic preset with SOAP on the policy, and what a step costs beside SBX's SAC.

python -m benchmarks.rl.critic_rivals cost
python -m benchmarks.rl.critic_rivals soap Hopper-v4 --seed 100 --learning-rate 3e-3
"""

import argparse
import math
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import psutil
import torch

import shsodm_garage
from benchmarks.record import ROOT, save_table
from shsodm_garage.algos import CriticSHSODM
from shsodm_garage.algos.loop import Row
from shsodm_garage.envs import registry
from shsodm_garage.estimators.critic.network import Network
from shsodm_garage.estimators.critic.soap import Soap
from shsodm_garage.estimators.jacobians import split_like, trainable
from shsodm_garage.optim import flatten, read, write
from shsodm_garage.report.formats import Table
from shsodm_garage.runs import build, machine
from shsodm_garage.settings.resolve import PAPER_ENVS
from shsodm_garage.store.folder import RETURN, STEPS
from shsodm_garage.store.outputs import csv_lines
from shsodm_garage.store.progress import DETERMINISTIC_RETURN

# Steps in a round, each on this share of `step_states`. Together they take as long as SHSODM's one.
SOAP_STEPS, SOAP_SHARE = 6, 0.25
SAC_STEPS, COST_EPOCHS = 500, 5


class CriticSOAP(CriticSHSODM):
    """The same critic, trust, entropy and gradient, with SOAP's steps on a two-headed policy."""

    def __init__(self, *parts: Any, learning_rate: float, **options: Any) -> None:
        super().__init__(*parts, **options)
        parameters = trainable(self.policy)
        places = split_like(torch.arange(len(read(parameters))), parameters)
        *hidden, mean, mean_bias, log_std, log_std_bias = places
        self._order = flatten([*hidden, mean, log_std, mean_bias, log_std_bias])  # As one head.
        sizes = [matrix.shape[1] for matrix in (*hidden[::2], mean)] + [2 * len(mean)]
        self._network = Network(sizes, read(parameters)[self._order], torch.float32)
        self._soap, self._learning_rate = Soap(self._network), learning_rate

    def _improve(self, policy: Any) -> Row:
        for _ in range(SOAP_STEPS):
            here = self._estimator.derivatives(policy, SOAP_SHARE)
            length = math.sqrt(self._trust(here))
            self._network.gradient.copy_(here.gradient[self._order])
            self._soap.step(length * self._learning_rate)
            write(trainable(policy), self._network.weights[self._order.argsort()])
        self._estimator.exploration.adapt(here.loss, length)
        return {"Step/Accepted": 1}


def soap(env: str, learning_rate: float, path: Path, **settings: Any) -> None:
    """No config describes such a run, so only its curve is kept."""
    rival = partial(CriticSOAP, learning_rate=learning_rate)
    log: list[dict[str, Any]] = []
    with mock.patch.dict(build.CRITIC_ALGORITHMS, shsodm=rival), tempfile.TemporaryDirectory() as d:
        shsodm_garage.train(env, preset="critic", out=d, callback=log.append, **settings)
    columns = [STEPS, RETURN, DETERMINISTIC_RETURN, "Time/Direction"]
    rows = [[f"{row.get(key, math.nan):.7g}" for key in columns] for row in log]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(csv_lines([columns, *rows]))


def our_step(env: str) -> float:
    """CPU seconds, once the warm-up is over."""
    log: list[dict[str, Any]] = []

    def keep(row: dict[str, Any]) -> bool:
        log.append(row)
        return len(log) < COST_EPOCHS

    with tempfile.TemporaryDirectory() as out:
        shsodm_garage.train(env, preset="critic", out=out, callback=keep, eval_every=0)
    return float(sum(row["Time/CPU"] for row in log[2:]) / (log[-1][STEPS] - log[1][STEPS]))


def sac_step(env: str) -> float:
    """CPU seconds at SBX's defaults, once it has compiled."""
    from sbx import SAC

    model = SAC("MlpPolicy", registry.make(env, None, {}), seed=0)
    model.learn(2 * model.learning_starts)
    began = time.process_time()
    model.learn(SAC_STEPS, reset_num_timesteps=False)
    return (time.process_time() - began) / SAC_STEPS


def costs() -> Iterator[list[str]]:
    process = psutil.Process()
    process.cpu_affinity(process.cpu_affinity()[:1])  # JAX starts a thread for each core.
    for env in PAPER_ENVS:
        ours, theirs = our_step(env), sac_step(env)
        yield [env, f"{1e3 * ours:.2f}", f"{1e3 * theirs:.1f}", f"{theirs / ours:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("cost")
    add = commands.add_parser("soap").add_argument
    add("env")
    add("--seed", type=int, default=0)
    add("--steps", type=float, default=1e5)
    add("--learning-rate", type=float, default=9e-3)
    add("--out", type=Path, help="default: results/critic-controls/ENV/SOAP")
    given = parser.parse_args()
    machine.tune_process()
    if given.command == "cost":
        header = ["Task", "critic preset (ms)", "SBX's SAC (ms)", "Ratio"]
        caption = "CPU time for each environment step, on one core."
        return save_table("critic-cost", Table(caption, header, list(costs())))
    out = given.out or ROOT / "results" / "critic-controls" / given.env / "SOAP"
    path = out / f"seed{given.seed}.csv"
    return soap(given.env, given.learning_rate, path, seed=given.seed, steps=given.steps)


if __name__ == "__main__":
    main()
