"""Steps a second. Contenders take turns, so that a change in the machine's speed hits them all."""

import copy
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import mujoco
import numpy as np
import torch
from dowel import logger
from garage import Trainer
from garage.experiment import SnapshotConfig
from garage.experiment.deterministic import set_seed
from garage.sampler import LocalSampler, MultiprocessingSampler
from garage.torch.algos import TRPO
from garage.torch.value_functions import GaussianMLPValueFunction
from garage.trainer import TrainArgs
from sb3_contrib import TRPO as SB3TRPO
from stable_baselines3.common.vec_env import DummyVecEnv

from benchmarks.record import save_table
from shsodm_garage.grids.grid import PAPER_ENVS
from shsodm_garage.report.formats import Table
from shsodm_garage.runs.build import build, make_env
from shsodm_garage.sampling import workers
from shsodm_garage.sampling.profiler import profiler_off
from shsodm_garage.settings.config import Config
from shsodm_garage.settings.resolve import resolve
from shsodm_garage.store.folder import RunFolder
from shsodm_garage.store.outputs import RunFiles

BATCH, WARM_UP_EPOCHS, ROUNDS = 10_000, 15, 3
LIMIT, OURS, OURS_2 = "Bare mj_step, 1 core", "SHSODM, 1 core", "SHSODM, 2 cores"
GARAGE, SB3, SB3_16 = "garage TRPO, 2 workers", "sb3 TRPO", "sb3 TRPO, 16 envs"
LIMIT_2, GARAGE_1 = "Bare mj_step, 2 cores", "garage TRPO, LocalSampler"
SAMPLER, SAMPLER_2 = "BatchedSampler, 1 core", "BatchedSampler, 2 cores"
LOCAL, MULTI = "LocalSampler, 1 core", "MultiprocessingSampler, 2 cores"
RATIOS = [
    (OURS, LIMIT, "0.5 HalfCheetah, 0.7 others"),
    (OURS_2, OURS, "1.6"),
    (LIMIT_2, LIMIT, ""),
    (OURS_2, GARAGE_1, "15 HalfCheetah, Hopper"),
    (OURS_2, GARAGE, "15 HalfCheetah, Hopper"),
    (OURS_2, SB3, "6 HalfCheetah, Hopper"),
    (OURS_2, SB3_16, ""),
    (SAMPLER, LOCAL, ""),
    (SAMPLER_2, MULTI, ""),
]
Work = Callable[[], int]  # Does about one batch, and returns its steps.


def speed(work: Work, threads: int = 1) -> float:
    torch.set_num_threads(threads)
    began = time.perf_counter()
    rate = work() / (time.perf_counter() - began)
    torch.set_num_threads(1)
    return rate


def training(algo: Any, env: Any, scratch: str) -> Work:
    """One epoch under garage's Trainer, logging included, with the workers left running."""
    trainer = Trainer(SnapshotConfig(scratch, "none", 1))
    trainer.setup(algo, env)
    trainer._train_args = TrainArgs(1, BATCH, False, False, False, 0)

    def epoch() -> int:
        before = trainer.total_env_steps
        algo.train(trainer)
        return trainer.total_env_steps - before

    return epoch


def sampling(sampler: Any) -> Work:
    return lambda: len(sampler.obtain_samples(0, BATCH, None).rewards)


def sb3_training(config: Config, n_envs: int) -> Work:
    envs = DummyVecEnv([lambda: make_env(config).task] * n_envs)
    model = SB3TRPO("MlpPolicy", envs, n_steps=BATCH // n_envs, seed=0, device="cpu")
    return lambda: model.learn(BATCH).num_timesteps


def bare_physics(config: Config, sampler: Any) -> Callable[[], float]:
    """Replays the episodes that `sampler` is about to draw, and times `mj_step` alone."""
    twin = copy.deepcopy(sampler)
    with patch.object(workers, "rollout", wraps=workers.rollout) as rollout:
        episodes = twin.obtain_samples(0, BATCH).split()
    seeds = [seed for call in rollout.call_args_list for seed in call.args[1].episode_seeds]
    env: Any = make_env(config)
    task = env.task.unwrapped

    @profiler_off()
    def replay() -> float:
        model, data, control, frames, seconds = (
            task.model,
            task.data,
            task.data.ctrl,
            task.frame_skip,
            0.0,
        )
        for seed, episode in zip(seeds, episodes, strict=True):
            task.reset(seed=seed)
            actions = list(env.actions.to_task_flat(episode.actions).astype(float))
            began = time.perf_counter()
            for action in actions:
                control[:] = action
                mujoco.mj_step(model, data, frames)
            seconds += time.perf_counter() - began
            assert task._get_obs()[0] == episode.last_observations[0, 0], "the replay diverged"
        return sum(len(episode.rewards) for episode in episodes) / seconds

    return replay


def on_two_cores(replay: Callable[[], float]) -> float:
    """What the machine gives two processes that share nothing."""
    other = multiprocessing.get_context("fork").Process(target=replay)
    other.start()
    rate = replay()
    other.join()
    return 2 * rate


def measure(name: str, stack: ExitStack) -> list[dict[str, float]]:
    """Each round's speeds. A round is one batch of every rival, among several of ours."""
    scratch = stack.enter_context(tempfile.TemporaryDirectory())
    logger.add_output(RunFiles(RunFolder(Path(scratch)), 0))
    stack.callback(logger.remove_all)
    config = resolve(env=name, preset="paper", device="cpu")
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
            one.load_state_dict(two.state_dict())  # So that all three step the same episodes.
            replay = bare_physics(config, one)
            turns.append((replay(), speed(ours), speed(ours_2), on_two_cores(replay)))
            speeds[label] = speed(rival, threads=2)
        rounds.append(
            speeds | dict(zip((LIMIT, OURS, OURS_2, LIMIT_2), np.mean(turns, 0), strict=True))
        )
    return rounds


def main() -> None:
    tasks = {}
    for name in PAPER_ENVS:
        with ExitStack() as stack:
            tasks[name] = measure(name, stack)
    labels = [LIMIT, LIMIT_2, OURS, OURS_2, GARAGE_1, GARAGE, SB3, SB3_16]
    labels += [SAMPLER, SAMPLER_2, LOCAL, MULTI]
    rows = [
        [label, *(f"{np.median([r[label] for r in rounds]):,.0f}" for rounds in tasks.values())]
        for label in labels
    ]
    save_table(
        "throughput", Table(f"Steps a second, median of {ROUNDS} rounds.", ["", *tasks], rows)
    )

    def ratio(rounds: list[dict[str, float]], top: str, bottom: str) -> str:
        low, middle, high = np.percentile([r[top] / r[bottom] for r in rounds], [0, 50, 100])
        return f"{middle:#.3g} ({low:#.3g}–{high:#.3g})"

    rows = [
        [f"{top} / {bottom}", *(ratio(rounds, top, bottom) for rounds in tasks.values()), target]
        for top, bottom, target in RATIOS
    ]
    caption = "Ratios within a round: median (least–greatest)."
    save_table("throughput-ratios", Table(caption, ["", *tasks, "Target"], rows))
