"""Steps a second against other libraries. They take turns, so a drift in speed hits them all."""

import copy
from contextlib import ExitStack
from typing import Any

import numpy as np
from garage.experiment.deterministic import set_seed
from garage.sampler import LocalSampler, MultiprocessingSampler
from garage.torch.algos import TRPO
from garage.torch.value_functions import GaussianMLPValueFunction

from benchmarks.record import save_table
from benchmarks.speed.timing import (
    BATCH,
    WARM_UP_EPOCHS,
    Work,
    log_to_scratch,
    rate,
    ratio,
    speed,
    timed_config,
    training,
)
from shsodm_garage.grids.grid import PAPER_ENVS
from shsodm_garage.report.formats import Table
from shsodm_garage.runs.build import build, make_env
from shsodm_garage.settings.config import BaseConfig

ROUNDS = 3
OURS, OURS_2 = "SHSODM, 1 core", "SHSODM, 2 cores"
GARAGE, SB3, SB3_16 = "garage TRPO, 2 workers", "sb3 TRPO", "sb3 TRPO, 16 envs"
GARAGE_1 = "garage TRPO, LocalSampler"
SAMPLER, SAMPLER_2 = "BatchedSampler, 1 core", "BatchedSampler, 2 cores"
LOCAL, MULTI = "LocalSampler, 1 core", "MultiprocessingSampler, 2 cores"
RATIOS = [
    *((OURS_2, rival) for rival in (GARAGE_1, GARAGE, SB3, SB3_16)),
    (SAMPLER, LOCAL),
    (SAMPLER_2, MULTI),
]


def sampling(sampler: Any) -> Work:
    return lambda: len(sampler.obtain_samples(0, BATCH, None).rewards)


def sb3_training(config: BaseConfig, n_envs: int) -> Work:
    # Imported here, so that the other benchmarks run without them.
    from sb3_contrib import TRPO as SB3TRPO
    from stable_baselines3.common.vec_env import DummyVecEnv

    envs = DummyVecEnv([lambda: make_env(config).task] * n_envs)
    model = SB3TRPO("MlpPolicy", envs, n_steps=BATCH // n_envs, seed=0, device="cpu")
    return lambda: model.learn(BATCH).num_timesteps


def measure(name: str, stack: ExitStack) -> list[dict[str, float]]:
    """Each round's speeds. A round is one batch of every rival, among several of ours."""
    scratch = log_to_scratch(stack)
    config = timed_config(name)
    set_seed(0)
    (env, one, algo), (_, two, algo_2) = (
        build(config),
        build(config.model_copy(update={"workers": 2})),
    )
    ours, ours_2 = training(algo, env, scratch), training(algo_2, env, scratch)
    for _ in range(WARM_UP_EPOCHS):  # Past the first episodes, which are unusually short.
        ours_2()
    algo.load_state_dict(copy.deepcopy(algo_2.state_dict()))

    policy, horizon = copy.deepcopy(algo.policy), env.spec.max_episode_length
    local = LocalSampler(policy, env, max_episode_length=horizon, n_workers=1, seed=0)
    multi = MultiprocessingSampler(policy, env, max_episode_length=horizon, n_workers=2, seed=0)
    for sampler in (two, multi):
        stack.callback(sampler.shutdown_worker)
    trpo, trpo_1 = (
        TRPO(env.spec, policy, GaussianMLPValueFunction(env.spec), s) for s in (multi, local)
    )
    garage_1 = training(trpo_1, env, scratch)
    rivals = {
        GARAGE: training(trpo, env, scratch),
        SB3: sb3_training(config, 1),
        SB3_16: sb3_training(config, 16),
    }
    samplers = {SAMPLER: one, LOCAL: local, SAMPLER_2: two, MULTI: multi}
    sampling(one)()

    rounds = []
    for _ in range(ROUNDS):
        speeds = {label: speed(sampling(sampler)) for label, sampler in samplers.items()}
        speeds[GARAGE_1], turns = speed(garage_1, threads=2), []
        for label, rival in rivals.items():
            one.load_state_dict(two.state_dict())  # So that both step the same episodes.
            turns.append((speed(ours), speed(ours_2)))
            speeds[label] = speed(rival, threads=2)
        rounds.append(speeds | dict(zip((OURS, OURS_2), np.mean(turns, 0), strict=True)))
    return rounds


def main() -> None:
    tasks = {}
    for name in PAPER_ENVS:
        with ExitStack() as stack:
            tasks[name] = measure(name, stack)
    labels = [OURS, OURS_2, GARAGE_1, GARAGE, SB3, SB3_16]
    labels += [SAMPLER, SAMPLER_2, LOCAL, MULTI]
    rows = [[label, *(rate(rounds, label) for rounds in tasks.values())] for label in labels]
    save_table(
        "throughput", Table(f"Steps a second, median of {ROUNDS} rounds.", ["", *tasks], rows)
    )

    rows = [
        [f"{top} / {bottom}", *(ratio(rounds, top, bottom) for rounds in tasks.values())]
        for top, bottom in RATIOS
    ]
    caption = "Ratios within a round: median (least–greatest)."
    save_table("throughput-ratios", Table(caption, ["", *tasks], rows))
