"""The critic preset's rivals, and what a step costs beside SAC's.

python -m benchmarks.rl.critic_rivals cost
python -m benchmarks.rl.critic_rivals curve sac Hopper-v4 --seed 0 --steps 1e5
python -m benchmarks.rl.critic_rivals curve adam Hopper-v4 --seed 100 --learning-rate 1e-3
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import shsodm_garage
from benchmarks.record import ROOT, Epochs, save_curve, save_table
from shsodm_garage.algos import CriticSHSODM
from shsodm_garage.algos.loop import Row
from shsodm_garage.envs import registry
from shsodm_garage.optim import read, write
from shsodm_garage.report.formats import Table
from shsodm_garage.runs import build, machine
from shsodm_garage.runs.process import set_seed
from shsodm_garage.settings.resolve import PAPER_ENVS, resolve

SAC_EPOCH = 2000
ADAM_STATES = 256
COST_EPOCHS = 12


class CriticAdam(CriticSHSODM):
    """The same critic, noise rule and gradient, with Adam steps in place of the homogeneous one."""

    def __init__(self, *parts: Any, learning_rate: float, adam_steps: int, **options: Any) -> None:
        super().__init__(*parts, **options | {"step_states": ADAM_STATES})
        self._learning_rate, self._adam_steps = learning_rate, adam_steps
        self._adam: torch.optim.Adam | None = None

    def _improve(self, policy: Any, error: float) -> Row:
        # The rate follows the radius's schedule. A step's KL divergence goes with its square.
        rate = self._learning_rate * (self._max_kl() / self._radius) ** 0.5
        for _ in range(self._adam_steps):
            here = self._estimator.derivatives(policy)
            if self._adam is None:
                self._point = read(here.parameters)
                self._adam = torch.optim.Adam([self._point], fused=True)
            self._point.grad, self._adam.param_groups[0]["lr"] = here.gradient, rate
            self._adam.step()
            write(here.parameters, self._point)
        self._estimator.adapt_noise(policy, here)
        return {"Step/Accepted": 1}


def adam(env_id: str, seed: int, learning_rate: float, adam_steps: int, **settings: Any) -> Epochs:
    config = resolve(env=env_id, preset="critic", seed=seed, **settings)
    env, sampler, ours = build.build_seeded(config)
    options: dict[str, Any] = {"learning_rate": learning_rate, "adam_steps": adam_steps}
    algorithm = CriticAdam(env.spec, ours.policy, sampler, **options, **config.algorithm_options())
    while True:
        episodes = sampler.obtain_samples(0, config.batch_size)
        algorithm.update(episodes)
        yield sampler.total_env_steps, episodes.rewards.sum() / len(episodes.lengths)


def sac(env_id: str, seed: int, epoch: int = SAC_EPOCH) -> Epochs:
    """Stable-Baselines3's, at its defaults. Its returns are of training episodes, as ours are."""
    from stable_baselines3 import SAC
    from stable_baselines3.common.monitor import Monitor

    set_seed(seed)
    env: Any = Monitor(registry.make(env_id, None, {}))
    model = SAC("MlpPolicy", env, seed=seed, device="cpu")
    while True:
        seen = len(env.get_episode_rewards())
        model.learn(epoch, reset_num_timesteps=False)
        yield model.num_timesteps, float(np.mean(env.get_episode_rewards()[seen:] or np.nan))


def step_seconds(env: str) -> float:
    """Counted in epochs, since one early batch can hold several times its budget of steps."""
    log: list[dict[str, Any]] = []

    def keep(row: dict[str, Any]) -> bool:
        log.append(row)
        return len(log) < COST_EPOCHS

    with tempfile.TemporaryDirectory() as out:
        shsodm_garage.train(env, preset="critic", out=out, callback=keep)
    steps = log[-1]["TotalEnvSteps"] - log[1]["TotalEnvSteps"]
    return float(sum(row["Time/CPU"] for row in log[2:]) / steps)


def cost() -> None:
    """Each is timed after its first epochs, which hold its start-up."""
    rows = []
    for env in PAPER_ENVS:
        ours = step_seconds(env)
        epochs = sac(env, seed=0, epoch=300)
        next(epochs)
        began = time.process_time()
        next(epochs)
        theirs = (time.process_time() - began) / 300
        rows.append([env, f"{1e3 * ours:.2f}", f"{1e3 * theirs:.1f}", f"{theirs / ours:.0f}"])
    header = ["Task", "critic preset (ms)", "SB3's SAC (ms)", "Ratio"]
    save_table(
        "critic-cost", Table("CPU time for each environment step, on one core.", header, rows)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("cost")
    add = commands.add_parser("curve").add_argument
    add("rival", choices=["sac", "adam"])
    add("env")
    add("--seed", type=int, default=0)
    add("--steps", type=float, default=3e5)
    add("--learning-rate", type=float, default=3e-3)
    add("--adam-steps", type=int, default=7, help="in a round; 7 take as long as SHSODM's step")
    add("--out", type=Path, help="default: results/critic-rivals/ENV/RIVAL")
    given = parser.parse_args()
    machine.tune_process()
    if given.command == "cost":
        return cost()
    if given.rival == "sac":
        name, epochs = "SAC", sac(given.env, given.seed)
    else:
        name, epochs = "Adam", adam(given.env, given.seed, given.learning_rate, given.adam_steps)
    out = given.out or ROOT / "results" / "critic-rivals" / given.env / name
    return save_curve(epochs, given.steps, out / f"seed{given.seed}.csv")


if __name__ == "__main__":
    main()
