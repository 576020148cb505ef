"""A folder from the command, from Python and from a launcher, through the same tests."""

import runpy
import signal
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from dowel import logger
from garage import Trainer
from garage.experiment import SnapshotConfig
from garage.torch.algos import PPO
from garage.torch.optimizers import OptimizerWrapper
from garage.torch.value_functions import GaussianMLPValueFunction

import shsodm_garage
from shsodm_garage.cli import main
from shsodm_garage.runs.build import build_seeded
from shsodm_garage.runs.edits import find_edits
from shsodm_garage.runs.process import own_log
from shsodm_garage.store.folder import RunFolder
from tests.helpers import ROOT, results, start, tiny_config, wait_until

LAUNCHER = ROOT / "launchers/hopper.py"
SETTINGS = {"preset": "tuned", "seed": 3, "batch_size": 100, "horizon": 20, "critic_epochs": 1}
FLAGS = ["--preset", "tuned", "--set", *(f"{k}={v}" for k, v in SETTINGS.items() if k != "preset")]


def launch(script, *flags):
    with pytest.MonkeyPatch.context() as patch, own_log():
        patch.setattr(sys, "argv", [str(script), *map(str, flags)])
        try:
            runpy.run_path(str(script), run_name="__main__")
        finally:
            logger.remove_all()


WAYS = {
    "command": lambda out: main(
        ["train", "--env", "Hopper-v4", "--steps", "300", "--out", str(out), *FLAGS]
    ),
    "python": lambda out: shsodm_garage.train("Hopper-v4", steps=300, out=out, **SETTINGS),
    "launcher": lambda out: launch(LAUNCHER, "--steps", 300, "--out", out, *FLAGS),
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return shsodm_garage.train(
        "Hopper-v4", steps=600, out=tmp_path_factory.mktemp("whole"), **SETTINGS
    )


@pytest.mark.parametrize("way", WAYS)
def test_every_way_makes_the_same_run(tmp_path, capsys, whole, way):
    folder = tmp_path / "run"
    WAYS[way](folder)
    assert main(["resume", str(folder), "--steps", "600"]) == 0
    assert results(folder) == results(whole.path)
    assert RunFolder(folder).read_config() == whole.config
    assert main(["eval", str(folder), "--deterministic", "--best", "--episodes", "2"]) == 0
    score = shsodm_garage.evaluate(whole, episodes=2, deterministic=True, best=True).mean()
    assert f"Mean return {score:.1f}" in capsys.readouterr().out
    assert main(["export", str(folder), "--out", str(tmp_path / "policy.onnx")]) == 0
    observations = np.zeros((1, 11), np.float32)
    (actions,) = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(
        None, {"observations": observations}
    )
    np.testing.assert_allclose(
        actions, whole.policy.get_actions(observations)[1]["mean"], atol=1e-5
    )
    assert main(["report", str(folder)]) == 0
    assert "Hopper-v4" in (folder / "report/table.md").read_text()


def test_garage_restores_a_launchers_run_as_far_as_it_was_resumed(tmp_path):
    WAYS["launcher"](tmp_path)
    run = shsodm_garage.resume(tmp_path, steps=600)
    trainer, rows = Trainer(SnapshotConfig(str(tmp_path / "more"), "none", 1)), results(tmp_path)
    trainer.restore(str(tmp_path))
    assert trainer.total_env_steps == int(rows[-1]["TotalEnvSteps"])
    assert trainer._algo.policy.log_std.equal(run.policy.log_std)
    trainer.resume(n_epochs=len(rows) + 1)
    assert trainer.step_itr == len(rows) + 1


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_launcher_resumes_to_the_same_curve(tmp_path, number):
    folder = tmp_path / "run"
    process = start(LAUNCHER, "--out", folder, *FLAGS, "snapshot_seconds=0")
    try:
        wait_until(lambda: (folder / "params.pkl").exists())
        process.send_signal(number)
        output = process.communicate(timeout=60)[0]
    finally:
        process.kill()
    assert "Traceback" not in output
    assert process.returncode == (143 if number == signal.SIGTERM else -9)
    steps = int(results(folder)[-1]["TotalEnvSteps"]) + 200
    shsodm_garage.resume(folder, steps=steps)
    whole = shsodm_garage.train("Hopper-v4", steps=steps, out=tmp_path / "whole", **SETTINGS)
    assert results(folder) == results(whole.path)


EDITS = {
    "policy": (
        "make_policy(config, env.spec)",
        "; policy.network[2] = __import__('torch').nn.ReLU()",
    ),
    "weights.policy": ("make_policy(config, env.spec)", "; policy.log_std.data -= 1"),
    "env": (
        "env = build.make_env(config)",
        "; env.apply(lambda task: task.unwrapped.model.opt.gravity.put(2, -3))",
    ),
    "algorithm.settings.radius": ("make_algorithm(config", ".model_copy(update={'radius': 0.5})"),
    "sampler": (
        "n_workers=config.workers)",
        "; from garage.sampler import LocalSampler as S"
        "; sampler = S(policy, env, max_episode_length=20, n_workers=1)",
    ),
}


@pytest.mark.parametrize("part", EDITS)
def test_an_edited_launcher_reports_and_says_why_it_cannot_resume(tmp_path, capsys, part):
    line, edit = EDITS[part]
    script, folder = tmp_path / "mine.py", tmp_path / "run"
    script.write_text(LAUNCHER.read_text().replace(line, line + edit))
    launch(script, "--steps", 200, "--out", folder, *FLAGS)
    assert main(["report", str(folder)]) == 0
    capsys.readouterr()
    assert main(["resume", str(folder), "--steps", "900"]) == 1
    assert f"({part}" in capsys.readouterr().err
    assert main(["eval", str(folder), "--episodes", "1"]) == (part in ("policy", "env"))


def test_every_difference_of_a_part_is_recorded():
    def edits(seed, **options):
        config = tiny_config(seed=seed, algo="ppo")
        env, sampler, ours = build_seeded(config)
        adam = OptimizerWrapper((torch.optim.Adam, options), ours.policy)
        critic = GaussianMLPValueFunction(env.spec)
        return find_edits(config, env, PPO(env.spec, ours.policy, critic, sampler, adam))

    assert edits(0, lr=0.1) == edits(1, lr=0.1) != edits(0, lr=0.2)


def test_a_launcher_starts_from_a_saved_policy(tmp_path, whole):
    flags = ["--algo", "trpo", "--init-from", whole.path, "--steps", 100, *FLAGS]
    launch(LAUNCHER, "--out", tmp_path / "new", *flags)
    assert shsodm_garage.resume(tmp_path / "new", steps=200).policy.network[0].count >= 800
