"""Film a saved policy, without a screen."""

import importlib.util
import os
import subprocess
import sys
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from shsodm_garage.envs import evaluation_copy
from shsodm_garage.errors import UserError
from shsodm_garage.runs.evaluate import opened
from shsodm_garage.runs.failures import failures_named
from shsodm_garage.runs.saved import SavedRun
from shsodm_garage.runs.scoring import SEEDS, Likeliest


def check_video(video: Path) -> None:
    """Refuse a file that could not be written, before any episode is run."""
    if video.suffix.lower() not in (".mp4", ".gif"):
        raise UserError(f"--video takes an .mp4 or a .gif file, not {video}")
    if video.exists():
        raise UserError(f"{video} already exists")
    if importlib.util.find_spec("imageio_ffmpeg") is None:
        raise UserError("--video needs imageio-ffmpeg: install the `video` extra")


def record_video(
    run_folder: Path,
    video: Path,
    env: str | None = None,
    seed: int = 0,
    deterministic: bool = False,
    best: bool = False,
    **changes: Any,
) -> None:
    """Film one episode as an .mp4 or a .gif. The other arguments are `evaluate`'s."""
    check_video(video)
    saved = SavedRun(run_folder)
    changes["env_kwargs"] = changes.get("env_kwargs", {}) | {"render_mode": "rgb_array"}
    with (
        opened(saved, env, best, seed, **changes) as (policy, original),
        failures_named("the filming"),
        evaluation_copy(original) as task,
    ):
        saved.restore_wrappers(task, best)
        if hasattr(task.task.unwrapped, "mujoco_renderer"):
            os.environ["MUJOCO_GL"] = _working_gl_backend()
        task.seed(SEEDS + seed)
        observation, _ = task.reset()
        actor = Likeliest(policy) if deterministic else policy
        rate = task.task.metadata.get("render_fps", 30)
        stride = max(1, round(rate / 30))
        with closing(_writer(video, task.render("rgb_array"), rate / stride)) as writer:
            for time in range(task.spec.max_episode_length):
                if time % stride == 0:
                    writer.send(np.ascontiguousarray(task.render("rgb_array")))
                step = task.step(actor.get_actions(observation[None])[0][0])
                observation = step.observation
                if step.last:
                    break


def _writer(
    video: Path, frame: np.ndarray, rate: float
) -> Generator[None, np.ndarray | None, None]:
    import imageio_ffmpeg

    codec = {"codec": "gif", "pix_fmt_out": "rgb8"} if video.suffix.lower() == ".gif" else {}
    video.parent.mkdir(parents=True, exist_ok=True)
    size = frame.shape[1::-1]
    writer = imageio_ffmpeg.write_frames(
        str(video.resolve()), size, fps=rate, macro_block_size=2, **codec
    )
    writer.send(None)
    return writer


def _working_gl_backend() -> str:
    """Tried in a child process, since a backend that fails cannot be swapped for another."""
    trial = "import mujoco; mujoco.GLContext(8, 8).make_current()"
    chosen = os.environ.get("MUJOCO_GL")
    for backend in (
        [chosen] if chosen else ["egl", "osmesa"] if sys.platform == "linux" else ["glfw"]
    ):
        variables = {**os.environ, "MUJOCO_GL": backend}
        result = subprocess.run(
            [sys.executable, "-P", "-c", trial], env=variables, capture_output=True
        )
        if result.returncode == 0:
            return backend
    raise UserError(
        f"MuJoCo cannot draw with {chosen or 'EGL or OSMesa'}: install the system package "
        "libosmesa6 (Debian, Ubuntu) or mesa-libOSMesa (Fedora)"
    )
