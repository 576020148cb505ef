"""python -m benchmarks.rl.critic_cost: what a step of the critic preset costs, beside SBX's SAC."""

import tempfile
import time
from collections.abc import Iterator

import gymnasium
import psutil

import shsodm_garage
from benchmarks.record import save_table
from shsodm_garage.report.formats import Table
from shsodm_garage.runs import machine
from shsodm_garage.settings.resolve import PAPER_ENVS
from shsodm_garage.store.folder import STEPS

SAC_STEPS = 500


def our_step(env: str) -> float:
    """CPU seconds, in the second epoch of a run with no warm-up."""
    log: list[dict[str, float]] = []

    def keep(row: dict[str, float]) -> bool:
        log.append(row)
        return len(log) < 2

    short = {"warmup_steps": 0, "horizon": 256, "batch_size": 1024, "eval_every": 0}
    with tempfile.TemporaryDirectory() as out:
        shsodm_garage.train(
            env, preset="critic", out=out, callback=keep, show_progress=False, **short
        )
    return log[1]["Time/CPU"] / (log[1][STEPS] - log[0][STEPS])


def sac_step(env: str) -> float:
    """CPU seconds at SBX's defaults, once it has compiled."""
    from sbx import SAC

    model = SAC("MlpPolicy", gymnasium.make(env), seed=0)
    model.learn(2 * model.learning_starts)
    began = time.process_time()
    model.learn(SAC_STEPS, reset_num_timesteps=False)
    return (time.process_time() - began) / SAC_STEPS


def costs() -> Iterator[list[str]]:
    process = psutil.Process()
    process.cpu_affinity(process.cpu_affinity()[:1])  # JAX starts a thread for each core.
    for env in PAPER_ENVS:
        ours = our_step(env)
        theirs = sac_step(env)
        yield [env, f"{1e3 * ours:.2f}", f"{1e3 * theirs:.1f}", f"{theirs / ours:.1f}"]


if __name__ == "__main__":
    machine.tune_process()
    header = ["Task", "critic preset (ms)", "SBX's SAC (ms)", "Ratio"]
    caption = "CPU time for each environment step, on one core."
    save_table("critic-cost", Table(caption, header, list(costs())))
