"""Other people's folders, users' own files, and tasks that fail."""

import shutil
import signal
import sys
import time
from contextlib import suppress

import gymnasium
import numpy as np
import pytest
import torch

import shsodm_garage
from shsodm_garage import UserError
from shsodm_garage.algos.device import resolve_device
from shsodm_garage.cli import main
from shsodm_garage.runs import machine
from shsodm_garage.store.folder import RunFolder
from tests.helpers import SMALL_CRITIC, results, start, wait_until
from tests.tasks import Target

SMALL = {"steps": 600, "batch_size": 200, "hidden_sizes": [8], "horizon": 20}


def train(env, out, **settings):
    return shsodm_garage.train(env, out=out, show_progress=False, **SMALL | settings)


@pytest.fixture
def downloaded(tmp_path):
    folder = train("Pendulum-v1", tmp_path / "theirs").path
    for module in ("tensorflow", "task"):
        (folder / f"{module}.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\n1 / 0")
    return folder


@pytest.mark.parametrize(
    "command",
    ["eval .", "reproduce --envs Pendulum-v1 --algos vpg --seeds 0 --steps 1 --shard 1/1"],
)
def test_a_command_inside_a_downloaded_run_runs_none_of_its_files(downloaded, command):
    words = [*command.split(), "--set", "horizon=2", *["batch_size=2"] * ("--algos" in command)]
    process = start("-m", "shsodm_garage", *words, cwd=downloaded)
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 0, output
    assert not (downloaded.parent / "ran").exists()


@pytest.mark.parametrize(
    "command",
    [
        "resume . --steps 900",
        "eval .",
        "export . --out a.onnx",
        "train --config config.yaml",
        "train --init-from .",
    ],
)
def test_a_folder_cannot_choose_a_module_to_import(downloaded, monkeypatch, capsys, command):
    config = downloaded / "config.yaml"
    config.write_text(config.read_text().replace("Pendulum-v1", "task:Pendulum-v1"))
    monkeypatch.chdir(downloaded)
    monkeypatch.syspath_prepend(downloaded)
    assert main(command.split()) == 1
    assert "--env task:Pendulum-v1" in capsys.readouterr().err
    assert not (downloaded.parent / "ran").exists()


def test_a_module_that_the_user_names_is_found_in_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "local_task.py").write_text("")
    monkeypatch.chdir(tmp_path)
    for command in (
        "train --out run --steps 1 --set batch_size=1",
        "resume run --steps 300",
        "eval run",
    ):
        monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry != str(tmp_path)])
        assert main([*command.split(), "--env", "local_task:Pendulum-v1"]) == 0
        del sys.modules["local_task"]


def test_resume_keeps_every_file_and_the_rows_that_it_drops(tmp_path):
    folder = train("Pendulum-v1", tmp_path / "run", steps=200).path
    shutil.copy(folder / "snapshot.pt", tmp_path)
    shsodm_garage.resume(folder, steps=600)
    shutil.copy(tmp_path / "snapshot.pt", folder)
    (folder / "events.out.tfevents.1").write_text("mine")
    events, curve = set(folder.glob("events.*")), (folder / "progress.csv").read_bytes()
    shsodm_garage.resume(folder, steps=800)
    assert events < set(folder.glob("events.*"))
    assert (folder / "progress.dropped.csv").read_bytes() == curve


@pytest.mark.parametrize("seconds", [0, 1000])
def test_a_run_without_a_snapshot_starts_again_only_if_none_was_due(tmp_path, seconds):
    def stop(row):
        return row["TotalEnvSteps"] < 400

    train("Pendulum-v1", tmp_path, snapshot_seconds=seconds, callback=stop)
    (tmp_path / "snapshot.pt").unlink()
    curve = (tmp_path / "progress.csv").read_bytes()
    with suppress(UserError):
        shsodm_garage.resume(tmp_path)
    assert (
        tmp_path / ("progress.dropped.csv" if seconds else "progress.csv")
    ).read_bytes() == curve


class Breaks(Target):
    """Fails part of the way through a batch, once `how` is set."""

    how, age = None, 0

    def step(self, action):
        observation, reward, *rest = super().step(action)
        self.age += bool(self.how)
        if self.age > 5 and self.how == "exit":
            sys.exit(0)
        if self.age > 5 and self.how == "raise":
            raise RuntimeError("the simulator is gone")
        return observation, np.nan if self.how == "nan" else reward, *rest


@pytest.mark.parametrize(
    ("how", "settings"),
    [
        ("raise", {"preset": "critic", **SMALL_CRITIC}),
        ("raise", {"algo": "vr-shsodm"}),
        ("exit", {"algo": "ppo"}),
        ("exit", {"workers": 2}),
    ],
)
def test_the_epochs_before_a_failure_are_saved_and_resume_exactly(tmp_path, how, settings):
    env = shsodm_garage.GymnasiumEnv(Breaks, 20)

    def sabotage(row):
        if row["TotalEnvSteps"] >= 400:
            env.apply(lambda task: setattr(task, "how", how))

    with pytest.raises(UserError, match="the run failed"):
        train(env, tmp_path / "part", steps=1200, callback=sabotage, **settings)
    assert torch.load(tmp_path / "part/snapshot.pt")["epochs"] == len(results(tmp_path / "part"))
    shsodm_garage.resume(tmp_path / "part", Breaks)
    whole = train(Breaks, tmp_path / "whole", steps=1200, **settings)
    assert results(tmp_path / "part") == results(whole.path)


def test_a_run_that_gave_up_on_nan_goes_on_once_the_task_is_mended(tmp_path):
    def make():
        return gymnasium.wrappers.NormalizeReward(Breaks())

    env = shsodm_garage.GymnasiumEnv(make, 20)

    def sabotage(row):
        env.apply(lambda task: setattr(task.unwrapped, "how", "nan"))

    with pytest.raises(UserError, match="not finite"):
        train(env, tmp_path, steps=1e6, batch_size=20, callback=sabotage)
    shsodm_garage.resume(tmp_path, make, callback=lambda row: False)
    assert results(tmp_path)[-1]["Step/Finite"] == "1"


HANGS = """
import ctypes, pathlib, sys, time, shsodm_garage
from shsodm_garage.runs import signals
from tests.tasks import Target

signals.GRACE_SECONDS, signals.LETTING_GO_SECONDS = 0.2, 3
rows, held = [], ctypes.PyDLL(None).pthread_mutex_lock
lock = ctypes.create_string_buffer(99)

class Hangs(Target):
    def step(self, action):
        while len(rows) == 2:
            pathlib.Path("hung").touch()
            try:
                {wait}
            except {caught}:
                pass
        return super().step(action)

try:
    shsodm_garage.train(Hangs, out="run", horizon=20, batch_size=50, callback=rows.append,
                        {more})
except shsodm_garage.errors.Stopped as stop:
    sys.exit(stop.exit_code)
"""


@pytest.mark.parametrize(
    ("wait", "caught", "status"),
    [
        ("time.sleep(1000)", "Exception", 143),
        ("time.sleep(1000)", "BaseException", 143),
        ("held(lock)", "Exception", -9),  # It keeps the GIL.
    ],
)
def test_sigterm_saves_and_ends_a_run_whose_task_hangs(tmp_path, wait, caught, status):
    more = "snapshot_seconds=0" * (status < 0)
    process = start("-c", HANGS.format(wait=wait, caught=caught, more=more), cwd=tmp_path)
    try:
        wait_until((tmp_path / "hung").exists)
        time.sleep(0.2)
        process.send_signal(signal.SIGTERM)
        output = process.communicate(timeout=60)[0]
    finally:
        process.kill()
    assert (process.returncode, "Traceback" in output) == (status, False), output
    assert torch.load(tmp_path / "run/snapshot.pt")["epochs"] == 2


@pytest.mark.parametrize(
    "settings",
    [{"horizon": 1e12}, {"preset": "critic", "replay_size": 1e12}, {"eval_episodes": 1e12}],
)
def test_what_cannot_fit_is_refused_before_a_folder_is_made(tmp_path, settings):
    with pytest.raises(UserError, match=list(settings)[-1]):
        train("Pendulum-v1", tmp_path / "run", **settings)
    assert not (tmp_path / "run").exists()


def test_the_record_tells_factories_apart_by_their_arguments_alone(tmp_path):
    def task(seed, end_chance):
        def make():
            made = Target(end_chance, tally=None)
            made.goal, made.seed, made.assets = np.random.default_rng().random(), seed, "/home/me"
            return made

        run = train(make, tmp_path / f"{seed}", steps=1, seed=seed)
        return RunFolder(run.path).read_record()["task"]

    first, second, other = task(0, 0.1), task(1, 0.1), task(2, 0.5)
    assert first == second
    assert first.items() ^ other.items() == {("end_chance", "0.1"), ("end_chance", "0.5")}
    assert "/home" not in str(first)


def test_auto_takes_a_gpu_only_where_it_works_and_pays(monkeypatch):
    ones = torch.ones

    def no_kernels(*shape, device):
        raise RuntimeError("CUDA error: no kernel image is available\nCompile with ...")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", lambda *shape, device: ones(*shape))
    assert [resolve_device("auto", pays).type for pays in (False, True)] == ["cpu", "cuda"]
    monkeypatch.setattr(torch, "ones", no_kernels)
    assert resolve_device("auto", True).type == "cpu"
    with pytest.raises(ValueError, match=r"no kernel image is available$"):
        resolve_device("cuda")


V1 = {"cpu/cpu.cfs_period_us": "100", "memory/memory.limit_in_bytes": "1000"}


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "300 100", "memory.max": "1000"}, 3),
        ({"cpu.max": "max 100", "memory.max": "1000"}, 8),
        (V1 | {"cpu/cpu.cfs_quota_us": "250"}, 2),
        (V1 | {"cpu/cpu.cfs_quota_us": "-1"}, 8),
    ],
)
def test_a_containers_limits_are_read_under_either_cgroup(tmp_path, monkeypatch, files, cores):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUP", tmp_path)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda process: range(8))
    assert (machine.usable_cores(), machine.usable_memory()) == (cores, 1000)
