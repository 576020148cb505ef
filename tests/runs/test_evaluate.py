import ctypes.util

import gymnasium
import imageio_ffmpeg
import numpy as np
import pytest
import torch
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, TransformReward

import shsodm_garage
from shsodm_garage import GymnasiumEnv, load_policy
from shsodm_garage.cli import main
from shsodm_garage.errors import UserError
from shsodm_garage.runs import run
from shsodm_garage.runs.evaluate import evaluate
from shsodm_garage.runs.video import record_video
from shsodm_garage.store.folder import RunFolder
from tests.helpers import ROOT, SMALL_CRITIC, results, start, tiny_config
from tests.tasks import TARGET, Target


def test_loaded_policy_scores_as_it_trained(tmp_path):
    run.start(tiny_config(steps=12_000, batch_size=400, env_kwargs={"end_chance": 0}), tmp_path)
    policy, rows = load_policy(tmp_path, env=TARGET), results(tmp_path)
    assert policy.network[0].count == 12_000
    first, last = (float(row["Evaluation/AverageReturn"]) for row in (rows[0], rows[-1]))
    returns = evaluate(tmp_path, episodes=40)
    assert len(returns) == 40
    assert abs(returns.mean() - last) < 0.1 * (last - first)
    np.testing.assert_array_equal(returns, evaluate(tmp_path, episodes=40))
    assert (returns != evaluate(tmp_path, episodes=40, seed=1)).all()


@pytest.fixture
def cheetah(tmp_path):
    run.start(tiny_config(env="HalfCheetah-v4", horizon=4, steps=8, batch_size=8), tmp_path / "run")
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
        record_video(cheetah, cheetah / "video.mp4")


def train(env, out, **settings):
    small = {"steps": 800, "batch_size": 200, "hidden_sizes": [8], "horizon": 20}
    return shsodm_garage.train(env, out=out, show_progress=False, **small | settings)


def training_columns(path):
    return [{k: v for k, v in row.items() if "Deterministic" not in k} for row in results(path)]


class Noisy(Target):
    """Draws on the global generators, and succeeds when the target lies to the right."""

    def step(self, action):
        observation, reward, *ends, _ = super().step(action)
        info = {"is_success": self.target[0] > 0}
        return observation, reward + np.random.rand() + torch.rand(()).item(), *ends, info


@pytest.mark.parametrize(
    "options", [{"algo": "ppo"}, {"preset": "critic", "n_envs": 5, **SMALL_CRITIC}]
)
def test_evaluation_leaves_training_as_it_was_and_resumes_exactly(tmp_path, options):
    def make():
        return NormalizeObservation(Noisy(end_chance=0))

    plain = train(make, tmp_path / "plain", eval_every=0, **options)
    whole = train(make, tmp_path / "whole", eval_every=300, **options)
    part = train(make, tmp_path / "part", eval_every=300, steps=400, **options)
    shsodm_garage.resume(part, make, steps=800, show_progress=False)
    assert training_columns(whole.path) == results(plain.path)
    assert results(part.path) == results(whole.path)
    scored = [row for row in results(whole.path) if row["Deterministic/AverageReturn"] != "nan"]
    assert [row["TotalEnvSteps"] for row in scored] == ["400", "600"]
    assert {float(row["Deterministic/SuccessRate"]) * 5 for row in scored} <= set(range(6))


class Fixed(Target):
    def __init__(self, place=0.5, **options):
        super().__init__(end_chance=0, **options)
        self.place = place

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.target = np.full(2, self.place)
        return self.target, {}


def exact_return(policy, place=0.5):
    mean = policy(torch.full((1, 2), place))[0].mean.detach().numpy().clip(-1, 1)
    return -20 * np.square(mean - place).sum()


def test_the_logged_score_the_callbacks_and_the_best_are_the_present_policys(tmp_path):
    def callback(row):
        row["Mine/Exact"] = exact_return(load_policy(tmp_path, Fixed))
        row["Mine/Scored"] = evaluate(tmp_path, Fixed, episodes=1, deterministic=True)[0]
        row["Mine/Remark"], row["TotalEnvSteps"] = "text", -1
        row["total_env_steps"] = 7

    train(Fixed, tmp_path, steps=2000, radius=1, eval_every=200, eval_episodes=2, callback=callback)
    rows = results(tmp_path)
    exact = [float(row["Mine/Exact"]) for row in rows]
    for column in ("Deterministic/AverageReturn", "Mine/Scored"):
        assert [float(row[column]) for row in rows] == pytest.approx(exact, abs=1e-4)
    assert (len(set(exact)) > 5, rows[-1]["Callback/total_env_steps"]) == (True, "7")
    assert exact_return(load_policy(tmp_path, Fixed, best=True)) == max(exact)
    assert (rows[-1]["TotalEnvSteps"], "Mine/Remark" in rows[-1]) == ("2000", False)


def test_evaluation_is_on_for_the_critic_alone():
    presets = ("critic", "tuned", "paper")
    assert [tiny_config(preset=name).eval_every for name in presets] == [10_000, None, None]


def test_returns_are_the_tasks_own_under_a_normalised_reward(tmp_path):
    def make():
        return NormalizeReward(TransformReward(Fixed(), lambda reward: 100.0))

    trained = train(make, tmp_path, eval_every=200)
    for column in ("Evaluation/AverageReturn", "Deterministic/AverageReturn"):
        assert [float(row[column]) for row in results(tmp_path)] == pytest.approx([2000] * 4)
    assert evaluate(trained, make) == pytest.approx([2000] * 10)


gymnasium.register("Fixed-v0", Fixed, max_episode_steps=20)


def test_a_policy_is_scored_on_a_changed_task(tmp_path, capsys):
    trained = train("Fixed-v0", tmp_path, env_kwargs={"place": 0.25})
    for env, changes, place, share in [
        (None, {"env_kwargs": {"place": -0.5}}, -0.5, 1),
        (None, {"env_kwargs": {"fault": None}, "horizon": 10}, 0.25, 0.5),
        (lambda: Fixed(0.75), {}, 0.75, 1),
        (GymnasiumEnv(Fixed, 40), {}, 0.5, 2),
    ]:
        (score,) = evaluate(trained, env, episodes=1, deterministic=True, **changes)
        assert score == pytest.approx(share * exact_return(trained.policy, place), abs=1e-4)
    command = ["eval", str(tmp_path), "--deterministic"]
    assert main([*command, "--set", "env_kwargs={place: -0.5}"]) == 0
    assert f"return {exact_return(trained.policy, -0.5):.1f}" in capsys.readouterr().out
    assert main([*command, "--env", TARGET]) == 0
    for flags, cause in [
        ("--env Pendulum-v1", "observation space is Box(2)"),
        ("--set radius=1", "not in radius"),
        ("--episodes 1e12", "episodes must be"),
        ("--set horizon=1e12", "horizon 1000000000000 needs"),
        ("--set env_kwargs={fault:\traise}", "the motor fell off"),
    ]:
        assert main([*command, *flags.split(" ")]) == 1
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize("low", [-4, 0, -np.inf])
def test_a_policy_is_not_stretched_over_other_bounds(tmp_path, low):
    def other():
        return Fixed(action_space=gymnasium.spaces.Box(low, 1, (2,)))

    trained = train(Fixed, tmp_path / "run", steps=200)
    for use in (
        lambda: evaluate(trained, other),
        lambda: shsodm_garage.resume(trained, other, steps=400),
        lambda: train(other, tmp_path / "on", init_from=trained),
    ):
        with pytest.raises(UserError, match=r"action bounds are \[-1. -1.\] to \[1. 1.\]"):
            use()


def test_an_old_run_knows_its_bounds_from_its_own_task():
    old = ROOT / "tests/data/format-2/shsodm"
    task = gymnasium.make(RunFolder(old).read_config().env)
    with pytest.raises(UserError, match="action bounds"):
        evaluate(old, gymnasium.wrappers.RescaleAction(task, -5, 5))


def test_a_wrappers_statistics_go_to_a_wrapper_of_the_same_kind(tmp_path):
    both = ["NormalizeReward", "NormalizeObservation"]
    train("Pendulum-v1", tmp_path, horizon=20, wrappers=both)
    scores = [evaluate(tmp_path, wrappers=each) for each in (both, both[::-1], both[1:])]
    np.testing.assert_array_equal(scores[1:], scores[:2])
