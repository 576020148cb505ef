import ctypes.util

import imageio_ffmpeg
import numpy as np
import pytest
import torch

from shsodm_garage import load_policy
from shsodm_garage.errors import UserError
from shsodm_garage.runs import run
from shsodm_garage.runs.evaluate import evaluate, record_video
from tests.helpers import results, start, tiny_config
from tests.tasks import TARGET


def test_loaded_policy_scores_as_it_trained(tmp_path):
    run.train(tiny_config(steps=12_000, batch_size=400, env_kwargs={"end_chance": 0}), tmp_path)
    with pytest.raises(UserError, match="imports a module"):
        load_policy(tmp_path)
    policy, rows = load_policy(tmp_path, env=TARGET), results(tmp_path)
    assert policy.network[0].count == 12_000
    first, last = (float(row["Evaluation/AverageReturn"]) for row in (rows[0], rows[-1]))
    returns = evaluate(tmp_path, policy, episodes=40)
    assert len(returns) == 40
    assert abs(returns.mean() - last) < 0.1 * (last - first)
    np.testing.assert_array_equal(returns, evaluate(tmp_path, policy, episodes=40))
    assert (returns != evaluate(tmp_path, policy, episodes=40, seed=1)).all()


@pytest.fixture
def cheetah(tmp_path):
    run.train(tiny_config(env="HalfCheetah-v4", horizon=4, steps=8, batch_size=8), tmp_path / "run")
    return tmp_path / "run"


@pytest.mark.skipif(not ctypes.util.find_library("OSMesa"), reason="needs libosmesa6")
def test_video_without_a_screen(cheetah):
    video = cheetah / "-a video.mp4"
    process = start("-m", "shsodm_garage", "eval", cheetah, "--episodes", 2, "--video", video)
    output = process.communicate(timeout=120)[0]
    assert (process.returncode, len(output.splitlines())) == (0, 2), output
    _, *frames = imageio_ffmpeg.read_frames(str(video))
    assert len(frames) == 4
    assert torch.frombuffer(bytearray(frames[0]), dtype=torch.uint8).float().std() > 10
    assert frames[0] != frames[-1]


def test_a_bad_video_name_is_refused_before_any_episode(cheetah):
    process = start("-m", "shsodm_garage", "eval", cheetah, "--video", cheetah / "walk.avi")
    (line,) = process.communicate(timeout=120)[0].splitlines()
    assert (process.returncode, ".mp4 or a .gif" in line) == (1, True)


def test_missing_system_package_is_named(cheetah, monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "absent")
    with pytest.raises(UserError, match="libosmesa6"):
        record_video(cheetah, load_policy(cheetah), cheetah / "video.mp4")
