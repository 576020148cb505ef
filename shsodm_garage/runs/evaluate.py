"""Load a saved policy, score it, and film it."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch

from shsodm_garage.errors import UserError
from shsodm_garage.runs.build import make_env, make_policy
from shsodm_garage.runs.machine import check_memory
from shsodm_garage.sampling import BatchedSampler
from shsodm_garage.store.folder import SNAPSHOT, RunFolder
from shsodm_garage.store.snapshot import load_snapshot

# A config's seed lies below this, so evaluation never draws from a training stream.
EVALUATION_SEEDS = 2**31


def load_policy(run_folder: str | os.PathLike[str], env: str | None = None) -> Any:
    """A run's policy, normaliser included, for use with `GymnasiumEnv` of the same task.

    Args:
        run_folder: The folder.
        env: The run's task. Needed if that is a `module:Id`, so that a downloaded run cannot
            import a module that you have not named.
    """
    folder = RunFolder(Path(run_folder))
    config = folder.read_config()
    if env not in (None, config.env):
        raise UserError(f"{folder.path} was trained on {config.env}, not {env}")
    if ":" in config.env and env is None:
        raise UserError(f"this run's task imports a module; to allow that, pass --env {config.env}")
    snapshot = load_snapshot(folder)
    if snapshot is None:
        raise UserError(f"{folder.path} has no {SNAPSHOT}")
    spec = make_env(config).spec
    check_memory(config.model_copy(update={"batch_size": 1}), spec)
    with torch.random.fork_rng(devices=[]):
        policy = make_policy(config, spec)
    try:
        policy.load_state_dict(snapshot["algorithm"]["policy"])
    except RuntimeError:
        raise UserError(f"the snapshot in {folder.path} does not fit its config.yaml") from None
    return policy


def evaluate(path: Path, policy: Any, episodes: int = 10, seed: int = 0) -> np.ndarray:
    """The stochastic policy's returns on episodes that training has not seen."""
    env = make_env(RunFolder(path).read_config())
    sampler = BatchedSampler(policy, env, seed=EVALUATION_SEEDS + seed)
    try:
        batch = sampler.obtain_episodes(episodes)
    finally:
        sampler.shutdown_worker()
    return np.add.reduceat(batch.rewards, batch.lengths.cumsum() - batch.lengths)


def check_video(video: Path) -> None:
    if video.suffix.lower() not in (".mp4", ".gif"):
        raise UserError(f"--video takes an .mp4 or a .gif file, not {video}")
    if video.exists():
        raise UserError(f"{video} already exists")
    if importlib.util.find_spec("imageio_ffmpeg") is None:
        raise UserError("--video needs imageio-ffmpeg: install the `video` extra")


def record_video(path: Path, policy: Any, video: Path, seed: int = 0) -> None:
    """Film one episode, without a screen, as an .mp4 or a .gif."""
    check_video(video)
    import imageio_ffmpeg

    env = make_env(RunFolder(path).read_config(), render_mode="rgb_array")
    if hasattr(env.task.unwrapped, "mujoco_renderer"):
        os.environ["MUJOCO_GL"] = _working_gl_backend()
    env.seed(EVALUATION_SEEDS + seed)
    torch.manual_seed(EVALUATION_SEEDS + seed)
    observation, _ = env.reset()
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
            step = env.step(policy.get_action(observation)[0])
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
