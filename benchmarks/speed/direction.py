"""The time to find a direction on one batch, and the cost of one product."""

import copy
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from garage.experiment.deterministic import set_seed
from matplotlib.figure import Figure

from benchmarks.record import save_figure, save_table
from benchmarks.speed.timing import timed_config
from shsodm_garage.estimators import Batch, PolicyDerivatives
from shsodm_garage.grids.grid import PAPER_ENVS, SCRN_DESCENT
from shsodm_garage.report.formats import Table
from shsodm_garage.report.styles import COLOURS
from shsodm_garage.runs.build import build

REPEATS = 5
# With TRPO's tools: autograd, and Fisher products on the whole batch.
LIKE_TRPO = "SHSODM, as TRPO is coded"
METHODS: dict[str, tuple[dict[str, Any], str]] = {
    "SHSODM": ({"algo": "shsodm"}, COLOURS["shsodm"]),
    LIKE_TRPO: ({"algo": "shsodm", "norm": "kl", "fisher_stride": 1}, COLOURS["vr-shsodm"]),
    "SCRN, descent": ({"algo": "scrn", **SCRN_DESCENT}, COLOURS["scrn"]),
    "SCRN, preset": ({"algo": "scrn"}, COLOURS["vr-scrn"]),
    "TRPO": ({"algo": "trpo"}, COLOURS["trpo"]),
}


def products_used(config: Any, row: dict[str, float]) -> str:
    if config.algo == "trpo":
        return "11 Fv"  # garage's ten conjugate-gradient steps, and one to scale the result.
    fisher = f", {config.fisher_steps} Fv" if config.norm == "kl" else ""
    return f"{row['Solver/Products']} Hv{fisher}"


def force_autograd(policy: Any) -> None:
    policy.register_forward_hook(lambda *_: None)  # A policy with hooks gets no closed form.


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def product_in_gradients(policy: Any, batch: Batch) -> float:
    """Against the cheapest gradient that each path has: no graph is kept for products."""
    estimate = PolicyDerivatives(policy, batch)

    def gradient() -> None:
        if policy._forward_hooks:
            (batch.weights @ policy(batch.observations)[0].log_prob(batch.actions)).backward()
        else:
            PolicyDerivatives(policy, batch)

    ratios = [
        seconds(lambda: estimate.hvp(estimate.gradient)) / seconds(gradient) for _ in range(15)
    ]
    return float(np.median(ratios))


def measure(name: str) -> tuple[dict[str, tuple[float, str]], list[float]]:
    set_seed(0)
    _, sampler, base = build(timed_config(name))
    for _ in range(3):
        base.update(sampler.obtain_samples(0, 10_000))
    episodes, state = sampler.obtain_samples(0, 10_000), base.state_dict()
    times: dict[str, list[float]] = {label: [] for label in METHODS}
    used = {}
    for _ in range(REPEATS):
        for label, (settings, _) in METHODS.items():
            config = timed_config(name, **settings)
            algo = build(config)[2]
            algo.load_state_dict({"optimizer": None, **copy.deepcopy(state)})
            if label == LIKE_TRPO:
                force_autograd(algo.policy)
            row = algo.update(episodes)
            times[label].append(row["Time/Direction"])
            used[label] = products_used(config, row)
    costs = {label: (float(np.median(times[label])), used[label]) for label in METHODS}
    batch, _ = base._advantages(episodes, base._baseline)
    closed_form = product_in_gradients(base.policy, batch)
    force_autograd(base.policy)
    return costs, [closed_form, product_in_gradients(base.policy, batch)]


def main() -> None:
    costs, products = zip(*map(measure, PAPER_ENVS), strict=True)
    rows = [
        [label, *(f"{1000 * task[label][0]:.0f} ({task[label][1]})" for task in costs)]
        for label in METHODS
    ]
    for rival in ["SCRN, descent", "SCRN, preset", "TRPO"]:
        ratios = (f"{task['SHSODM'][0] / task[rival][0]:.2f}" for task in costs)
        rows.append([f"SHSODM / {rival}", *ratios])
    for i, path in enumerate(["closed form", "autograd"]):
        rows.append([f"Hv / gradient, {path}", *(f"{task[i]:.2f}" for task in products)])
    caption = f"Milliseconds for one direction on the same batch, median of {REPEATS}, and ratios."
    save_table("direction", Table(caption, ["", *PAPER_ENVS], rows))

    figure = Figure((10, 2), layout="constrained")
    panels = figure.subplots(1, len(PAPER_ENVS), sharey=True)
    for axes, name, task in zip(panels, PAPER_ENVS, costs, strict=True):
        times, used = zip(*task.values(), strict=True)
        bars = axes.barh(list(task), times, color=[colour for _, colour in METHODS.values()])
        axes.bar_label(bars, used, padding=2, size=7)
        axes.set(title=name, xlabel="Seconds", xlim=(0, 1.35 * max(times)))
    panels[0].invert_yaxis()
    save_figure("direction", figure)
