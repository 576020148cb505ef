import gc
import random
import shutil
import signal
import threading
from contextlib import nullcontext

import gymnasium
import numpy as np
import pytest
import torch
from dowel import LogOutput, TabularInput, logger, tabular
from garage.experiment.deterministic import get_seed
from gymnasium import spaces

import shsodm_garage
from shsodm_garage import UserError
from shsodm_garage.cli import main
from shsodm_garage.runs import machine
from shsodm_garage.runs.process import own_log
from tests.helpers import ROOT, results
from tests.tasks import TARGET, Target

SMALL = {"steps": 600, "batch_size": 200, "hidden_sizes": [8], "horizon": 20, "critic_epochs": 1}
RETURN = "Evaluation/AverageReturn"


def train(env, out, **settings):
    return shsodm_garage.train(env, out=out, show_progress=False, **SMALL | settings)


def test_a_factory_gives_its_ids_run_and_is_needed_again(tmp_path, capsys):
    def factory():
        return Target(end_chance=0.2)

    part = train(factory, str(tmp_path / "part"), steps=np.int64(300))
    assert (part.path, part.config.env) == (tmp_path / "part", "Target (factory)")
    for call in (shsodm_garage.evaluate, lambda run: shsodm_garage.resume(run, steps=600)):
        with pytest.raises(UserError, match="Give the factory again"):
            call(part)
    assert main(["eval", str(part.path)]) == 1
    assert "factory" in capsys.readouterr().err
    with pytest.raises(UserError, match=r"Target \(factory\), not CartPole-v1"):
        shsodm_garage.resume(part, lambda: gymnasium.make("CartPole-v1"), steps=600)
    with pytest.raises(UserError, match=r"action space is Box\(2\), and this task's is Box\(3\)"):
        shsodm_garage.resume(part, lambda: Target(action_space=spaces.Box(-1, 1, (3,))), steps=600)
    resumed = shsodm_garage.resume(part, factory, steps=600)
    whole = train(TARGET, tmp_path / "whole", env_kwargs={"end_chance": 0.2})
    assert results(resumed.path) == results(whole.path)
    torch.testing.assert_close(resumed.policy.state_dict(), whole.policy.state_dict())
    scores = shsodm_garage.evaluate(resumed, factory), shsodm_garage.evaluate(whole, TARGET)
    np.testing.assert_array_equal(*scores)


def stop_by_raising():
    raise StopIteration


def fail():
    raise KeyError("mine")


@pytest.mark.parametrize("stop", [lambda: False, lambda: np.False_, stop_by_raising, fail])
def test_the_callback_sees_each_row_and_stops_the_run_without_changing_it(tmp_path, stop):
    rows = []

    def callback(row):
        rows.append(row)
        torch.rand(3), np.random.rand()
        return stop() if len(rows) == 2 else None

    with pytest.raises(KeyError, match="mine") if stop is fail else nullcontext():
        train(TARGET, tmp_path / "part", steps=1000, callback=callback)
    assert [row[RETURN] for row in rows] == [
        float(row[RETURN]) for row in results(tmp_path / "part")
    ]
    assert len(rows) == 2
    shsodm_garage.resume(tmp_path / "part", callback=rows.append)
    assert results(tmp_path / "part") == results(train(TARGET, tmp_path / "whole", steps=1000).path)
    assert len(rows) == len(results(tmp_path / "whole"))


class Listener(LogOutput):
    types_accepted = (str, TabularInput)

    def record(self, data, prefix=""):
        raise AssertionError("the caller's log was written to")


def test_the_process_is_left_as_it_was_found_and_does_not_change_the_run(tmp_path):
    def state():
        streams = (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
        )
        flags = (
            torch.get_num_threads(),
            torch.get_default_dtype(),
            torch.backends.cudnn.deterministic,
        )
        log = list(logger._outputs), dict(tabular.as_dict)
        return streams, flags, log, get_seed(), signal.getsignal(signal.SIGINT)

    torch.set_num_threads(2)
    torch.set_default_dtype(torch.float64)
    try:
        with own_log(), torch.no_grad():
            logger.add_output(Listener())
            tabular.record("Mine", 1)
            before = state()
            run = train(Target, tmp_path / "odd", seed=5)
            shsodm_garage.evaluate(shsodm_garage.resume(run, Target, steps=900), Target)
            assert state() == before
    finally:
        torch.set_num_threads(1)
        torch.set_default_dtype(torch.float32)
    thread = threading.Thread(target=lambda: train(Target, tmp_path / "plain", seed=5, steps=900))
    thread.start()
    thread.join()
    assert results(tmp_path / "odd") == results(tmp_path / "plain")


def test_the_best_policy_is_the_one_that_sampled_the_best_epoch(tmp_path):
    rows = results(train(TARGET, tmp_path / "run", steps=2400, radius=3.0, seed=3).path)
    best = int(np.argmax([float(row[RETURN]) for row in rows]))
    assert 0 < best < len(rows) - 1
    before = train(
        TARGET, tmp_path / "cut", steps=rows[best - 1]["TotalEnvSteps"], radius=3.0, seed=3
    )
    shsodm_garage.resume(tmp_path / "cut", steps=2400)
    for name in ("run", "cut"):
        kept = shsodm_garage.load_policy(tmp_path / name, TARGET, best=True)
        torch.testing.assert_close(kept.state_dict(), before.policy.state_dict(), rtol=0, atol=0)


def test_deterministic_evaluation_takes_the_mean_action(tmp_path):
    seen = []

    class Watched(Target):
        def step(self, action):
            seen.append((self.target, action))
            return super().step(action)

    run = train(Watched, tmp_path / "watched")
    seen.clear()
    shsodm_garage.evaluate(run, Watched, episodes=2, deterministic=True)
    observations, actions = map(np.array, zip(*seen, strict=True))
    np.testing.assert_allclose(actions, run.policy.get_actions(observations)[1]["mean"], atol=1e-6)


def test_a_run_starts_from_a_saved_policy_and_then_needs_it_no_more(tmp_path):
    source = train(TARGET, tmp_path / "source", steps=4000, env_kwargs={"end_chance": 0})
    settings = {"init_from": source, "steps": 400, "preset": "paper", "batch_size": 200}
    tuned = shsodm_garage.train(
        TARGET, out=tmp_path / "on", env_kwargs={"end_chance": 0}, **settings
    )
    first, *_, last = (float(row[RETURN]) for row in results(source.path))
    assert abs(float(results(tuned.path)[0][RETURN]) - last) < 0.3 * (last - first)
    assert tuned.policy.network[0].count == 4400
    for task, extra, message in [
        (
            "Pendulum-v1",
            {},
            r"observation space is Box\(2\), and this task's is Box\(3\); its action",
        ),
        (TARGET, {"hidden_sizes": [9]}, r"hidden_sizes \(8,\), not \(9,\)"),
    ]:
        with pytest.raises(UserError, match=message):
            shsodm_garage.train(task, out=tmp_path / "bad", **settings, **extra)
    assert not (tmp_path / "bad").exists()
    shutil.rmtree(source.path)
    assert shsodm_garage.resume(tuned, steps=600).policy.network[0].count == 4600


def test_a_version_1_run_can_be_started_from_and_has_no_best(tmp_path, capsys):
    old = str(ROOT / "tests/data/format-1/vr-shsodm")
    flags = ["train", "--init-from", old, "--steps", "10", "--set", "batch_size=10", "--out"]
    assert main([*flags, str(tmp_path / "same")]) == 0
    assert main([*flags, str(tmp_path / "other"), "--env", "Acrobot-v1"]) == 1
    assert "this task's is Discrete(3)" in capsys.readouterr().err
    assert main(["eval", old, "--best"]) == 1
    assert "has no best policy" in capsys.readouterr().err


def test_a_run_leaves_the_seed_that_cuda_will_start_from(tmp_path, monkeypatch):
    seeds = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    torch.manual_seed(7)
    train(TARGET, tmp_path, seed=5)
    assert (5 in seeds, seeds[-1]) == (True, 7)


def test_a_cpu_run_asks_nothing_of_a_gpu(tmp_path, monkeypatch):
    def old_driver(*arguments):
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_name", old_driver)
    assert results(train(TARGET, tmp_path, device="cpu").path)
    monkeypatch.setattr(torch.cuda, "get_device_name", str.upper)
    assert machine.describe("cuda:0")["gpus"] == ["CUDA:0"]


def test_a_column_that_begins_late_is_logged_and_survives_a_resume(tmp_path):
    epochs = []

    class Late(Target):
        def step(self, action):
            if epochs:
                tabular.record("Task/Late", np.float32(7))
                tabular.record("Task/Remark", "=text")
            return super().step(action)

    shsodm_garage.resume(train(Late, tmp_path, callback=epochs.append), Late, steps=900)
    late = [row["Task/Late"] for row in results(tmp_path)]
    assert late == ["nan"] + ["7.0"] * (len(late) - 1)


def test_resume_keeps_a_copy_of_a_file_that_someone_saved_again(tmp_path):
    run = train(TARGET, tmp_path / "part")
    file = run.path / "progress.csv"
    header, first, *rest = file.read_text().splitlines(keepends=True)
    resaved = (
        "".join(["My run\n", header, first, *rest])
        .replace(",", ";")
        .replace(".", ",")
        .encode("utf-16")
    )
    file.write_text("".join([header, *rest, rest[-1].replace(rest[-1].split(",")[0], "99999", 1)]))
    with pytest.raises(UserError, match="a row is missing"):
        shsodm_garage.resume(run, steps=900)
    file.write_bytes(resaved)
    shsodm_garage.resume(run, steps=900)
    assert results(run.path) == results(train(TARGET, tmp_path / "whole", steps=900).path)
    assert (run.path / "progress.resaved.csv").read_bytes() == resaved


def test_a_callback_can_change_the_callers_own_environment(tmp_path):
    env = shsodm_garage.GymnasiumEnv(lambda: Target(end_chance=0), 20)

    def shorten(row):
        env.apply(lambda task: setattr(task, "end_chance", 1))

    rows = results(train(env, tmp_path, callback=shorten).path)
    assert [row["Evaluation/NumEpisodes"] for row in rows] == ["10", "200", "200"]


def test_evaluation_uses_the_statistics_that_a_wrapper_learnt(tmp_path):
    counts = []

    class Watched(gymnasium.wrappers.NormalizeObservation):
        def step(self, action):
            counts.append(self.obs_rms.count)
            return super().step(action)

    def factory():
        return Watched(Target())

    run = train(factory, tmp_path / "run")
    counts.clear()
    shsodm_garage.evaluate(run, factory, episodes=1)
    assert counts[0] > 600
    mine = factory()
    shsodm_garage.evaluate(run, mine, episodes=1)
    assert mine.obs_rms.count < 1
    counts.clear()
    shsodm_garage.evaluate(run, factory, episodes=1, best=True)
    assert counts[0] < 600
    counts.clear()
    train(factory, tmp_path / "on", init_from=run)
    assert min(counts) > 600
    with pytest.raises(UserError, match="observation bounds"):
        shsodm_garage.evaluate(run, Target)
    with pytest.raises(UserError, match="wrapper normalises"):
        shsodm_garage.export(run, tmp_path / "policy.onnx", factory)


def test_the_callers_instance_stays_open_and_bad_input_is_named(tmp_path, monkeypatch):
    closed = []
    monkeypatch.setattr(Target, "close", lambda self: closed.append(self))
    mine = Target()
    run = train(mine, tmp_path / "run")
    gc.collect()
    assert {task is mine for task in closed} == {False}
    for call, message in [
        (lambda: shsodm_garage.resume(run, mine, preset="paper"), "not preset"),
        (lambda: shsodm_garage.evaluate(run, mine, episodes=0), "episodes must be"),
        (lambda: shsodm_garage.evaluate(run, mine, seed=-1), "seed must be"),
        (lambda: train(mine, run.path / "config.yaml/inside"), "cannot make the folder"),
        (lambda: train(mine, tmp_path / "other", callback=3), "callback must be"),
    ]:
        with pytest.raises(UserError, match=message):
            call()
