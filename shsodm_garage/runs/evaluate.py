"""Load a saved policy, score it, and film it."""

import copy
import importlib.util
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch

from shsodm_garage.envs import GymnasiumEnv
from shsodm_garage.errors import UserError
from shsodm_garage.policies.base import as_input, likeliest_action
from shsodm_garage.runs.build import closing_ours, make_env, make_policy
from shsodm_garage.runs.machine import check_memory
from shsodm_garage.runs.process import borrowed_process, set_seed
from shsodm_garage.runs.saved import SavedRun
from shsodm_garage.sampling import BatchedSampler

# A config's seed lies below this, so evaluation never draws from a training stream.
EVALUATION_SEEDS = 2**31


def load_policy(run_folder: str | os.PathLike[str], env: Any = None, best: bool = False) -> Any:
    """A run's policy, normaliser included, for use with `GymnasiumEnv` of the same task.

    Args:
        run_folder: The folder.
        env: The run's task. Needed if that is a factory, or a `module:Id`, so that a downloaded
            run cannot import a module that you have not named.
        best: The policy that sampled the run's best epoch, in place of the last one.
    """
    with opened(run_folder, env, best) as (policy, _):
        return policy


@contextmanager
def opened(
    run_folder: str | os.PathLike[str], env: Any, best: bool
) -> Iterator[tuple[Any, GymnasiumEnv]]:
    """A run's policy and its task. The arguments are `load_policy`'s."""
    saved = SavedRun(run_folder)
    config, factory = saved.config_from_here, None if isinstance(env, str) else env
    saved.check_unedited("loaded", ("env", "policy"))
    if isinstance(env, str) and env != config.env:
        raise UserError(f"{saved.folder.path} was trained on {config.env}, not {env}")
    if ":" in config.env and env is None and not config.has_factory:
        raise UserError(f"this run's task imports a module; to allow that, pass --env {config.env}")
    with borrowed_process(), closing_ours(make_env(config, factory), factory) as task:
        check_memory(config.model_copy(update={"batch_size": 1, "steps": 1}), task.spec)
        policy = make_policy(config, task.spec)
        saved.load_into(policy, task.spec, best)
        yield policy, task


def evaluate(
    path: Path,
    policy: Any,
    episodes: int = 10,
    seed: int = 0,
    deterministic: bool = False,
    factory: Any = None,
    best: bool = False,
) -> np.ndarray:
    """The policy's returns on episodes that training has not seen.

    `best` says that it is the run's best policy, whose wrappers had other statistics.
    """
    if not (isinstance(episodes, Integral) and episodes >= 1):
        raise UserError(f"episodes must be a whole number of at least 1, not {episodes!r}")
    if not (isinstance(seed, Integral) and 0 <= seed < EVALUATION_SEEDS):
        raise UserError(
            f"seed must be a whole number from 0 to {EVALUATION_SEEDS - 1}, not {seed!r}"
        )
    saved = SavedRun(path)
    with borrowed_process():
        set_seed(EVALUATION_SEEDS + seed)  # For tasks that draw from the global streams.
        task = make_env(saved.config_from_here, factory)
        is_callers = factory is task or factory is task.task  # Then its statistics must not move.
        with closing(copy.deepcopy(task) if is_callers else task) as env:
            saved.restore_wrappers(env, best)
            actor = Likeliest(policy) if deterministic else policy
            sampler = BatchedSampler(actor, env, seed=EVALUATION_SEEDS + seed)
            try:
                batch = sampler.obtain_episodes(episodes)
            finally:
                sampler.shutdown_worker()
    return np.add.reduceat(batch.rewards, batch.lengths.cumsum() - batch.lengths)


class Likeliest:
    """Takes another policy's likeliest action."""

    def __init__(self, policy: Any) -> None:
        self._policy = policy

    @torch.no_grad()
    def get_actions(self, observations: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        inputs = as_input(self._policy, observations)
        return likeliest_action(self._policy(inputs)[0]).numpy(), {}


def check_video(video: Path) -> None:
    if video.suffix.lower() not in (".mp4", ".gif"):
        raise UserError(f"--video takes an .mp4 or a .gif file, not {video}")
    if video.exists():
        raise UserError(f"{video} already exists")
    if importlib.util.find_spec("imageio_ffmpeg") is None:
        raise UserError("--video needs imageio-ffmpeg: install the `video` extra")


def record_video(
    path: Path,
    policy: Any,
    video: Path,
    seed: int = 0,
    deterministic: bool = False,
    best: bool = False,
) -> None:
    """Film one episode, without a screen, as an .mp4 or a .gif."""
    check_video(video)
    import imageio_ffmpeg

    saved = SavedRun(path)
    env = make_env(saved.config_from_here, render_mode="rgb_array")
    saved.restore_wrappers(env, best)
    if hasattr(env.task.unwrapped, "mujoco_renderer"):
        os.environ["MUJOCO_GL"] = _working_gl_backend()
    env.seed(EVALUATION_SEEDS + seed)
    torch.manual_seed(EVALUATION_SEEDS + seed)
    observation, _ = env.reset()
    actor = Likeliest(policy) if deterministic else policy
    try:
        height, width, _ = env.render("rgb_array").shape
    except Exception as error:
        raise UserError(f"cannot draw this task: {error}") from error
    rate = env.task.metadata.get("render_fps", 30)
    stride = max(1, round(rate / 30))
    codec = {"codec": "gif", "pix_fmt_out": "rgb8"} if video.suffix.lower() == ".gif" else {}
    video.parent.mkdir(parents=True, exist_ok=True)
    writer = imageio_ffmpeg.write_frames(
        str(video.resolve()), (width, height), fps=rate / stride, macro_block_size=2, **codec
    )
    writer.send(None)
    try:
        for time in range(env.spec.max_episode_length):
            if time % stride == 0:
                writer.send(np.ascontiguousarray(env.render("rgb_array")))
            step = env.step(actor.get_actions(observation[None])[0][0])
            observation = step.observation
            if step.last:
                break
    finally:
        writer.close()
        env.close()


def _working_gl_backend() -> str:
    """Tried in a child process, since a backend that fails cannot be swapped for another."""
    probe = "import mujoco; mujoco.GLContext(8, 8).make_current()"
    chosen = os.environ.get("MUJOCO_GL")
    for backend in (
        [chosen] if chosen else ["egl", "osmesa"] if sys.platform == "linux" else ["glfw"]
    ):
        variables = {**os.environ, "MUJOCO_GL": backend}
        result = subprocess.run([sys.executable, "-c", probe], env=variables, capture_output=True)
        if result.returncode == 0:
            return backend
    raise UserError(
        f"MuJoCo cannot draw with {chosen or 'EGL or OSMesa'}: install the system package "
        "libosmesa6 (Debian, Ubuntu) or mesa-libOSMesa (Fedora)"
    )
