"""The task that runs is the one that was asked for, and the best policy is the best of all."""

import gymnasium
import pytest
import torch

import shsodm_garage
from shsodm_garage import UserError
from tests.helpers import TINY, results
from tests.tasks import Target

SHORT = {"steps": 1, "batch_size": 40, "hidden_sizes": [4]}
CHANGED = {
    "horizon": 7,
    "env_kwargs": {"end_chance": 0},
    "wrappers": [{"RepeatAction": {"num_repeats": 2}}],
}


@pytest.mark.parametrize(
    ("first", "second", "keeps"),
    [(TINY["env"], "Target-v0", True), (Target, Target, True), (Target, "Target-v0", False)],
)
def test_init_from_keeps_the_settings_of_the_same_task(tmp_path, first, second, keeps):
    source = shsodm_garage.train(first, out=tmp_path / "a", **SHORT, **CHANGED)
    run = shsodm_garage.train(second, out=tmp_path / "b", init_from=source, **SHORT)
    assert (run.config.model_dump(include=set(CHANGED)) == CHANGED) == keeps


def test_resume_refuses_another_factorys_task(tmp_path):
    shsodm_garage.train(lambda: gymnasium.make("Pendulum-v1", g=2.0), out=tmp_path, **SHORT)
    with pytest.raises(UserError, match="task has g 25, not 2"):
        shsodm_garage.resume(tmp_path, lambda: gymnasium.make("Pendulum-v1", g=25.0), steps=400)
    assert len(results(tmp_path)) == 1


def test_a_task_that_apply_has_changed_or_whose_file_has_moved_resumes(tmp_path):
    def make(path="/a/robot.xml"):
        task = Target(tally=None)
        task.path = path
        return task

    env = shsodm_garage.GymnasiumEnv(make, 20)
    run = shsodm_garage.train(env, out=tmp_path, **SHORT)
    env.apply(lambda task: setattr(task.unwrapped, "end_chance", 0.5))
    shsodm_garage.resume(run, env, steps=100)
    with pytest.warns(UserWarning, match="not the run's in path"):
        shsodm_garage.resume(run, shsodm_garage.GymnasiumEnv(lambda: make("/b.xml"), 20), steps=200)
    assert int(results(tmp_path)[-1]["TotalEnvSteps"]) >= 200


def test_best_considers_the_last_policy_and_a_longer_run_forgets_it(tmp_path):
    settings = TINY | {"eval_every": 600, "eval_episodes": 40, "env_kwargs": {"end_chance": 0}}
    part = shsodm_garage.train(out=tmp_path / "part", **settings)  # Evaluated at 600, of 1,000.
    best = shsodm_garage.load_policy(part, best=True)
    torch.testing.assert_close(best.state_dict(), part.policy.state_dict())
    shsodm_garage.resume(part, steps=1200)
    whole = shsodm_garage.train(out=tmp_path / "whole", **settings | {"steps": 1200})
    assert results(part.path) == results(whole.path)
    bests = [shsodm_garage.load_policy(run, best=True).state_dict() for run in (part, whole)]
    torch.testing.assert_close(*bests)


@pytest.mark.parametrize("algo", ["shsodm", "vpg"])
def test_the_callers_precision_and_device_do_not_reach_a_run(tmp_path, monkeypatch, algo):
    plain = shsodm_garage.train(out=tmp_path / "plain", algo=algo, **TINY | SHORT)
    # torch's Adam asks these for a GPU's stream, and the second starts CUDA.
    monkeypatch.setattr(
        torch.accelerator,
        "current_accelerator",
        lambda check_available=False: torch.device("cuda") if check_available else None,
    )
    monkeypatch.setattr(torch.accelerator, "current_stream", None)
    seen = []

    def note(_):
        seen.append(torch.get_float32_matmul_precision())

    torch.set_float32_matmul_precision("medium")
    try:
        with torch.device("meta"), torch.autocast("cpu"):
            run = shsodm_garage.train(
                out=tmp_path / "run", algo=algo, callback=note, **TINY | SHORT
            )
        note(None)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == ["highest", "medium"]
    assert results(run.path) == results(plain.path)
