"""python -m benchmarks.rl.recursion: the variance-reduced gradient's error, on a known task.

VR-SHSODM takes one period of steps on the linear-quadratic task. After the restart, its gradient
and that of the latest batch alone are both compared with the exact one.
"""

from typing import Any

import numpy as np
import torch
from garage.np.baselines import LinearFeatureBaseline

from benchmarks.record import save_table
from benchmarks.rl.curvature import HORIZON, LinearQuadratic, expected_cost, partly_trained
from shsodm_garage import VRSHSODM, BatchedSampler, GymnasiumEnv
from shsodm_garage.estimators import PolicyDerivatives
from shsodm_garage.optim import read
from shsodm_garage.report.formats import Table
from shsodm_garage.runs import machine

RESTART, BETWEEN, SEEDS = 10_000, 2000, 20
EXACT: dict[str, Any] = {"gae_lambda": 1, "center_adv": False, "discount_weights": True}
SETTINGS: dict[str, dict[str, Any]] = {
    "The defaults": {},
    "radius=0.05": {"radius": 0.05},
    "importance=episode": {"importance": "episode"},
    "Both": {"radius": 0.05, "importance": "episode"},
}


def squared_errors(seed: int, **settings: Any) -> tuple[float, float]:
    """The recursion's, and the plain estimator's, over the exact gradient's squared norm."""
    torch.manual_seed(seed)
    env = GymnasiumEnv(LinearQuadratic, HORIZON)
    policy, baseline = partly_trained(env), LinearFeatureBaseline(env.spec)
    sampler = BatchedSampler(policy, env, seed=seed)
    algorithm = VRSHSODM(env.spec, policy, baseline, sampler, **EXACT, **settings)
    baseline.fit(algorithm._advantages(sampler.obtain_samples(0, RESTART), baseline)[1])
    algorithm.update(sampler.obtain_samples(0, RESTART))
    errors = []
    for _ in range(algorithm.settings.period - 1):
        exact = torch.autograd.functional.jacobian(expected_cost, read(list(policy.parameters())))
        algorithm.update(sampler.obtain_samples(0, BETWEEN))
        plain = PolicyDerivatives(*algorithm._recursion.history[-1]).gradient
        estimates = torch.stack([algorithm._recursion.gradient, plain])
        errors.append((estimates - exact).square().sum(1) / exact.square().sum())
    return tuple(torch.stack(errors).mean(0).tolist())


def row(seeds: range, **settings: Any) -> list[str]:
    """Both errors, and their ratio with its 95% bootstrap interval."""
    squares = np.array([squared_errors(seed, **settings) for seed in seeds])
    draws = squares[np.random.default_rng(0).integers(len(seeds), size=(2000, len(seeds)))].mean(1)
    low, high = np.percentile(np.sqrt(draws[:, 0] / draws[:, 1]), [2.5, 97.5])
    ours, plain = np.sqrt(squares.mean(0))
    return [f"{ours:.2f}", f"{plain:.2f}", f"{ours / plain:.2f} ({low:.2f} to {high:.2f})"]


if __name__ == "__main__":
    machine.tune_process()
    rows = [[name, *row(range(SEEDS), **settings)] for name, settings in SETTINGS.items()]
    caption = (
        f"The gradient's relative error on a batch of {BETWEEN:,} that follows a restart of "
        f"{RESTART:,}: root mean square over {SEEDS} seeds, with a 95% bootstrap interval."
    )
    save_table("recursion", Table(caption, ["Settings", "Recursion", "Batch alone", "Ratio"], rows))
