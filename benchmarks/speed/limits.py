"""Training against its limit: the same steps of the same task, with nothing else running."""

import copy
import functools
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import gymnasium
import mujoco
from dowel import LogOutput, TabularInput, logger
from garage.experiment.deterministic import set_seed

from benchmarks.record import save_table
from benchmarks.speed.timing import (
    WARM_UP_EPOCHS,
    Work,
    log_to_scratch,
    rate,
    ratio,
    speed,
    timed_config,
    training,
)
from shsodm_garage.envs import GymnasiumEnv
from shsodm_garage.grids.grid import PAPER_ENVS
from shsodm_garage.report.formats import Table
from shsodm_garage.runs.build import Parts, build
from shsodm_garage.sampling import workers
from shsodm_garage.sampling.job import Job
from shsodm_garage.sampling.mujoco.locomotion import family
from shsodm_garage.sampling.mujoco.profiler import profiler_off
from shsodm_garage.sampling.rollout import Episode, rollout

ROUNDS = 5
WRAPPED = "Hopper-v4, wrapped"
Clock = Callable[[], float]
Drawn = list[tuple[int, Episode]]  # Each with its seed.


class LastRow(LogOutput):
    types_accepted = (TabularInput,)

    def record(self, data: TabularInput, prefix: str = "") -> None:
        self.row = dict(data.as_dict)


def recorded(epoch: Work, clock: Clock) -> tuple[float, Drawn]:
    """An epoch's steps a second, and its episodes."""
    drawn: Drawn = []

    def record(group: Any, job: Job, learn: Any) -> Any:
        episodes = rollout(group, job, learn)
        drawn.extend((job.episode_seeds[number], each) for number, each in episodes.items())
        return episodes

    with patch.object(workers, "rollout", record):
        began = clock()
        return epoch() / (clock() - began), drawn


@profiler_off()
def replay(env: GymnasiumEnv, drawn: Drawn, clock: Clock) -> float:
    """Steps a second of `mj_step` on the direct path, and else of the task's `step`."""
    is_direct, seconds = family(env) is not None, 0.0
    (env := copy.deepcopy(env)).become_copy()  # So that nothing records its steps.
    task: Any = env.task.unwrapped
    for seed, episode in drawn:
        env.task.reset(seed=seed)
        actions = env.actions.to_task_n(episode.actions)
        controls = list(actions.astype(float) if is_direct else actions)
        model, data, control, frames = task.model, task.data, task.data.ctrl, task.frame_skip
        began = clock()
        if is_direct:
            for action in controls:
                control[:] = action
                mujoco.mj_step(model, data, frames)
        else:
            for action in controls:
                env.task.step(action)
        seconds += clock() - began
        assert task._get_obs()[0] == episode.last_observation[0], "the replay diverged"
    return sum(len(episode.rewards) for _, episode in drawn) / seconds


def on_two_cores(work: Callable[[], float]) -> float:
    """What the machine gives two processes that share nothing, at the pace of the slower."""
    context = multiprocessing.get_context("fork")
    rates = context.SimpleQueue()
    other = context.Process(target=lambda: rates.put(work()))
    other.start()
    slower = min(work(), rates.get())
    other.join()
    return 2 * slower


def start(name: str, n_workers: int, stack: ExitStack) -> tuple[Parts, Work]:
    task_id = name.partition(",")[0]
    config = timed_config(task_id, preset="tuned" if name.endswith("tuned") else "paper")
    set_seed(0)
    parts = build(config.model_copy(update={"workers": n_workers}))
    env, sampler, algo = parts
    stack.callback(sampler.shutdown_worker)
    if name == WRAPPED:
        env.task = gymnasium.wrappers.TransformReward(env.task, lambda reward: reward)
    return parts, training(algo, env, stack.enter_context(tempfile.TemporaryDirectory()))


@functools.cache
def warm_state(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Past the first episodes, which are unusually short."""
    with ExitStack() as stack:
        (_, sampler, algo), epoch = start(name, 1, stack)
        for _ in range(WARM_UP_EPOCHS):
            epoch()
        return algo.state_dict(), sampler.state_dict()


def warm(name: str, n_workers: int, stack: ExitStack) -> tuple[Parts, Work]:
    algo_state, sampler_state = copy.deepcopy(warm_state(name.removesuffix(", wrapped")))
    parts, epoch = start(name, n_workers, stack)
    parts.sampler.obtain_episodes(16)  # Makes the copies.
    parts.algorithm.load_state_dict(algo_state)
    parts.sampler.load_state_dict(sampler_state)
    return parts, epoch


def one_core() -> None:
    """In CPU time, which leaves out whatever else the machine runs."""
    rows = []
    for name in [*PAPER_ENVS, WRAPPED, *(f"{task}, tuned" for task in PAPER_ENVS)]:
        with ExitStack() as stack:
            (env, _, _), epoch = warm(name, 1, stack)
            log_to_scratch(stack)
            rounds = []
            for _ in range(ROUNDS):
                ours, drawn = recorded(epoch, time.process_time)
                rounds.append({"ours": ours, "bare": replay(env, drawn, time.process_time)})
        rates = [rate(rounds, key) for key in ("bare", "ours")]
        rows.append([name, *rates, ratio(rounds, "ours", "bare")])
    caption = f"Steps a CPU second, and their ratio: median (least–greatest) of {ROUNDS} epochs."
    save_table("one-core", Table(caption, ["", "Bare steps", "Training", "Share"], rows))


def two_cores() -> None:
    rows = []
    for name in PAPER_ENVS:
        with ExitStack() as stack:
            (one, epoch), (two, epoch_2) = warm(name, 1, stack), warm(name, 2, stack)
            log_to_scratch(stack)
            logger.add_output(log := LastRow())
            rounds = []
            for _ in range(ROUNDS):
                ours, drawn = recorded(epoch, time.perf_counter)
                speeds = {"ours": ours, "sampling": 1 / log.row["Time/Sampling"]}
                speeds |= {"ours 2": speed(epoch_2), "sampling 2": 1 / log.row["Time/Sampling"]}
                bare = functools.partial(replay, one.env, drawn, time.perf_counter)
                rounds.append(speeds | {"bare": bare(), "bare 2": on_two_cores(bare)})
                assert one.sampler.state_dict() == two.sampler.state_dict(), "the runs have parted"
        gains = [ratio(rounds, f"{key} 2", key) for key in ("ours", "sampling", "bare")]
        rows.append([name, *gains])
    caption = f"Speed on two cores over that on one: median (least–greatest) of {ROUNDS} epochs."
    save_table("two-cores", Table(caption, ["", "Training", "Sampling", "Bare steps"], rows))
