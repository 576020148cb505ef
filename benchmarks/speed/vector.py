"""CartPole as Gymnasium's own vector environment, against the general path."""

import time

import gymnasium
from garage.experiment.deterministic import set_seed

from benchmarks.record import save_table
from benchmarks.speed.timing import rate, ratio
from shsodm_garage.report.formats import Table
from shsodm_garage.runs.build import Parts, build
from shsodm_garage.settings.resolve import resolve

TASK = "CartPole-v1"
COPIES = 64
ROUNDS = 5
WARM_UP_EPOCHS = 10


def speeds(parts: Parts, batch_size: int) -> tuple[float, float]:
    """Steps a CPU second of sampling alone, and with the update."""
    began = time.process_time()
    episodes = parts.sampler.obtain_samples(0, batch_size)
    sampled = time.process_time()
    parts.algorithm.update(episodes)
    steps = len(episodes.rewards)
    return steps / (sampled - began), steps / (time.process_time() - began)


def main() -> None:
    config = resolve(env=TASK, horizon=500, device="cpu")
    rows = []
    set_seed(0)
    paths = {
        "general": build(config),
        "vector": build(config, factory=lambda: gymnasium.make_vec(TASK, COPIES)),
    }
    for parts in [*paths.values()] * WARM_UP_EPOCHS:  # Until episodes last to the horizon.
        speeds(parts, config.batch_size)
    for batch_size in (config.batch_size, COPIES * 500):
        rounds = [{name: speeds(paths[name], batch_size) for name in paths} for _ in range(ROUNDS)]
        for index, work in enumerate(("Sampling", "Training")):
            each = [{name: pair[index] for name, pair in both.items()} for both in rounds]
            rates = [rate(each, name) for name in paths]
            rows.append([f"{work}, batch {batch_size:,}", *rates, ratio(each, "vector", "general")])
    caption = f"Steps a CPU second, preset tuned: median (least–greatest) of {ROUNDS} epochs."
    save_table("vector", Table(caption, ["", "General", f"{COPIES} at once", "Ratio"], rows))
