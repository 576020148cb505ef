import errno
import json
import os
import shutil
import signal
import struct

import psutil
import pytest
import torch
from tensorboardX.proto.event_pb2 import Event

from shsodm_garage import load_policy
from shsodm_garage.errors import UserError
from shsodm_garage.runs import run
from shsodm_garage.store.folder import RunFolder
from tests.helpers import ALGORITHMS, is_gone, results, start, tiny_config, wait_until
from tests.tasks import TARGET


def event_steps(path):
    """As TensorBoard reads them: a restart drops what was logged from its step on."""
    data, steps = b"".join(file.read_bytes() for file in sorted(path.glob("events.out.*"))), []
    while data:  # A record is its length, a checksum, the event and a checksum.
        (size,) = struct.unpack("<Q", data[:8])
        event, data = Event.FromString(data[12 : 12 + size]), data[16 + size :]
        if event.HasField("session_log"):
            steps = [step for step in steps if step < event.step]
        steps += [event.step] * event.HasField("summary")
    return steps


@pytest.mark.parametrize("preset", ["paper", "tuned"])
@pytest.mark.parametrize("algo", ALGORITHMS)
def test_resumed_run_is_exact_even_if_moved(tmp_path, algo, preset):
    settings = {"algo": algo, "preset": preset} | ({"period": 5} if "vr" in algo else {})
    run.start(tiny_config(**settings, steps=1400), tmp_path / "whole")
    run.start(tiny_config(**settings, steps=500), tmp_path / "part")
    moved = (tmp_path / "part").rename(tmp_path / "moved")
    run.resume(moved, steps="1.4e3", workers=2 if algo == "shsodm" else 1)
    assert results(moved) == results(tmp_path / "whole")
    assert event_steps(moved) == [int(row["TotalEnvSteps"]) for row in results(moved)]
    assert torch.load(moved / "snapshot.pt", weights_only=True)["steps"] >= 1400


def test_a_warning_names_its_run(tmp_path, capsys):
    with pytest.raises(UserError):
        run.start(tiny_config(env_kwargs={"fault": "nan"}), tmp_path)
    assert f"shsodm {TARGET}: Step skipped" in capsys.readouterr().err


def test_seed_decides_the_run(tmp_path):
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        run.start(tiny_config(seed=seed), tmp_path / name)
    assert results(tmp_path / "a") == results(tmp_path / "b") != results(tmp_path / "c")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_signal_loses_and_doubles_no_row(tmp_path, number):
    path = tmp_path / "run"
    RunFolder(tmp_path).write_config(tiny_config(steps=1e9, workers=2, snapshot_seconds=0.2))
    process = start(
        "-m", "shsodm_garage", "train", "--config", tmp_path / "config.yaml", "--out", path
    )
    try:
        wait_until(lambda: (path / "snapshot.pt").exists())
        workers = psutil.Process(process.pid).children()
        assert len(workers) == 3  # With the relay of signals.
        process.send_signal(number)
        output = process.communicate(timeout=60)[0]
    finally:
        process.kill()
    wait_until(lambda: all(map(is_gone, workers)), seconds=10)
    assert "Traceback" not in output
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number
        assert "shsodm resume" in output
        assert torch.load(path / "snapshot.pt")["epochs"] == len(results(path))
    steps = int(results(path)[-1]["TotalEnvSteps"]) + 500
    run.resume(path, steps=steps, workers=1)
    run.start(tiny_config(steps=steps), tmp_path / "whole")
    assert results(path) == results(tmp_path / "whole")
    assert event_steps(path) == event_steps(tmp_path / "whole")


@pytest.mark.parametrize("writes", [3, 8, 9, 11])
def test_full_disk(tmp_path, monkeypatch, writes):
    run.start(tiny_config(), tmp_path / "whole")
    allowance, fsync = iter(range(writes)), os.fsync

    def fill_up(descriptor):
        if next(allowance, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(UserError, match=r"No space left.*shsodm resume"):
            run.start(tiny_config(snapshot_seconds=0), tmp_path / "run")
    with (tmp_path / "run/progress.csv").open("a") as file:
        file.write("999,half a ro" if file.tell() else "")
    run.resume(tmp_path / "run")
    assert results(tmp_path / "run") == results(tmp_path / "whole")


@pytest.fixture
def finished(tmp_path):
    run.start(tiny_config(), tmp_path / "run")
    return tmp_path / "run"


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def test_a_folder_is_never_overwritten_or_shared(finished):
    before = contents(finished)
    with pytest.raises(UserError, match="already holds a run"):
        run.start(tiny_config(), finished)
    with pytest.raises(UserError, match="not empty"):
        run.start(tiny_config(), finished.parent)
    with RunFolder(finished).locked(), pytest.raises(UserError, match="another live run"):
        run.resume(finished, steps=5000)
    run.resume(finished, steps=10)
    assert contents(finished) == before


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return shutil.rmtree, (str(self.path),)


def flip_a_weight(path):
    file, weights = path / "snapshot.pt", load_policy(path).network[1].weight.detach().numpy()
    file.write_bytes(file.read_bytes().replace(weights.tobytes(), (-weights).tobytes()))


DAMAGE = {
    "format version 9": lambda p: edit(p / "run.json", 'version": 4', 'version": 9'),
    "run.json is damaged": lambda p: (p / "run.json").write_text(json.dumps([])),
    "snapshot.pt is damaged": lambda p: (p / "snapshot.pt").write_bytes(b"half"),
    "is damaged, or": flip_a_weight,
    "not a snapshot of tensors": lambda p: torch.save(Trap(p), p / "snapshot.pt"),
    "no snapshot.pt": lambda p: (p / "snapshot.pt").unlink(),
    "has 0 rows": lambda p: (p / "progress.csv").write_text(""),
    "snapshot in seed": lambda p: edit(p / "config.yaml", "seed: 0", "seed: 1"),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_named_and_nothing_more_is_lost(finished, message):
    DAMAGE[message](finished)
    before = contents(finished)
    with pytest.raises(UserError, match=message):
        run.resume(finished, steps=5000)
    assert contents(finished) == before


@pytest.mark.parametrize("steps", [400, 1e9])
def test_run_gives_up_when_nothing_is_finite(tmp_path, steps):
    with pytest.raises(UserError, match="not finite"):
        run.start(tiny_config(env_kwargs={"fault": "nan"}, steps=steps), tmp_path)
    assert all(weight.isfinite().all() for weight in load_policy(tmp_path).parameters())
