"""Set-ups that the paper may have had, and that no setting of ours gives.

python -m benchmarks.rl.setups Hopper-v4 trpo untouched --seed 100 --steps 3e6
python -m benchmarks.rl.setups Hopper-v4 vpg normalize old-masses --horizon 1000
"""

import argparse
import heapq
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from garage import EnvSpec, EpisodeBatch
from garage.envs import normalize
from garage.torch import algos
from garage.torch.value_functions import GaussianMLPValueFunction

from benchmarks.record import Epochs, save_curve
from shsodm_garage.runs import build, machine
from shsodm_garage.runs.process import set_seed
from shsodm_garage.sampling import BatchedSampler
from shsodm_garage.settings.resolve import resolve

CHANGES = {
    "untouched": "garage's own class at its defaults, with its MLP value function",
    "normalize": "garage's wrapper, with a running mean and variance of the observations",
    "old-masses": "the links' masses under MuJoCo 2.0",
    "racing": "batches of the episodes that end first, as garage's RaySampler keeps them",
}
RACERS = 28  # A worker a core, if the paper's server had two of its 14-core processors.


def use_old_masses(task: Any) -> None:
    """MuJoCo 2.0 weighed a capsule as a cylinder one radius longer. For one capsule a body."""
    model = task.unwrapped.model
    for geom in np.flatnonzero(model.geom_type == mujoco.mjtGeom.mjGEOM_CAPSULE):
        radius, half_length, _ = model.geom_size[geom]
        ratio = (2 * half_length + radius) / (2 * half_length + 4 / 3 * radius)
        model.body_mass[model.geom_bodyid[geom]] *= ratio
        model.body_inertia[model.geom_bodyid[geom]] *= ratio
    mujoco.mj_setConst(model, mujoco.MjData(model))


def race(episodes: Iterator[EpisodeBatch], workers: int, budget: int) -> EpisodeBatch:
    """Workers of equal speed play until the ended episodes fill the budget. The rest are lost."""
    order, kept, steps = count(), [], 0

    def start(now: int) -> tuple[int, int, EpisodeBatch]:
        episode = next(episodes)
        return now + int(episode.lengths[0]), next(order), episode

    playing = sorted(start(0) for _ in range(workers))
    while True:
        now, _, episode = playing[0]
        kept.append(episode)
        if (steps := steps + int(episode.lengths[0])) >= budget:
            return EpisodeBatch.concatenate(*kept)
        heapq.heapreplace(playing, start(now))


def garage_update(algo: str, spec: EnvSpec, policy: Any) -> Callable[[EpisodeBatch], Any]:
    kind = {"trpo": algos.TRPO, "vpg": algos.VPG}[algo]
    algorithm = kind(spec, policy, GaussianMLPValueFunction(spec), None)
    return lambda episodes: algorithm._train_once(0, episodes)


def train_with(env_id: str, algo: str, changes: Sequence[str], **settings: Any) -> Epochs:
    """The `paper` preset with these of `CHANGES`."""
    config = resolve(env=env_id, algo=algo, preset="paper", **settings)
    set_seed(config.seed)
    env = build.make_env(config)
    if "old-masses" in changes:
        env.apply(use_old_masses)
    policy = build.make_policy(config, env.spec)
    seen = normalize(env, normalize_obs=True) if "normalize" in changes else env
    sampler = BatchedSampler(policy, seen, n_envs=config.n_envs, seed=config.seed)
    if "untouched" in changes:
        update = garage_update(algo, env.spec, policy)
    else:
        baseline = build.make_baseline(config, env.spec)
        update = build.make_algorithm(config, env.spec, policy, baseline, sampler).update
    steps, size = 0, config.batch_size
    while True:
        if "racing" in changes:
            supply = (one for _ in count() for one in sampler.obtain_samples(0, size // 2).split())
            episodes = race(supply, RACERS, size)
        else:
            episodes = sampler.obtain_samples(0, size)
        update(episodes)
        steps += len(episodes.rewards)
        yield steps, episodes.rewards.sum() / len(episodes.lengths)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("env", choices=["Hopper-v4", "Walker2d-v4"])
    add("algo", choices=["trpo", "vpg"])
    add("changes", nargs="+", choices=CHANGES, help="; ".join(map(": ".join, CHANGES.items())))
    add("--horizon", type=int, default=500)
    add("--seed", type=int, default=100)
    add("--steps", type=float, default=1e7)
    add("--out", type=Path, default=Path("runs/setups"))
    given = parser.parse_args()
    machine.tune_process()
    label = "+".join([given.algo.upper(), *given.changes, f"horizon-{given.horizon}"])
    epochs = train_with(
        given.env, given.algo, given.changes, seed=given.seed, horizon=given.horizon
    )
    save_curve(epochs, given.steps, given.out / given.env / label / f"seed{given.seed}.csv")


if __name__ == "__main__":
    main()
