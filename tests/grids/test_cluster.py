import pickle
from contextlib import nullcontext
from threading import Barrier, Event
from types import SimpleNamespace

import pytest

from shsodm_garage.errors import Stopped, UserError
from shsodm_garage.grids import cluster, segments
from shsodm_garage.grids.grid import Cell
from shsodm_garage.grids.scheduler import run_cell
from shsodm_garage.store.folder import RunFolder
from tests.grids.tasks import PREEMPTED
from tests.helpers import ROOT, results, tiny_config


def make_cell(path, **settings):
    return Cell(RunFolder(path), tiny_config(**settings))


def test_ray_brings_back_the_same_run_though_its_worker_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "SEGMENT_STEPS", 600)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    settings = {"preset": "tuned", "env": PREEMPTED, "env_kwargs": {"mark": str(tmp_path / "mark")}}
    remote, local = (make_cell(tmp_path / name, **settings) for name in ("ray", "local"))
    broken = make_cell(tmp_path / "broken", env="Absent-v0")
    greedy = make_cell(tmp_path / "greedy", workers=256)
    outcomes = cluster.run_on_ray([greedy, broken, remote], "local")
    errors = {cell.folder: error and str(error) for cell, error in outcomes}
    assert "Absent-v0" in errors[broken.folder]
    assert "no Ray node has 256 CPU and 0 GPU" in errors[greedy.folder]
    assert errors[remote.folder] is None
    run_cell(local)
    assert results(remote.folder.path) == results(local.folder.path)
    assert remote.folder.read_config() == local.config
    starts = [start["from_steps"] for start in remote.folder.read_record()["starts"]]
    assert len(starts) == 3
    assert 0 < starts[1] < 600 <= starts[2]
    assert len(list(remote.folder.path.glob("events.*"))) == 3
    assert remote.is_finished


@pytest.mark.parametrize(
    ("algo", "asked", "given", "gpus"),
    [
        ("shsodm", "auto", "cpu", 0),
        ("shsodm", "cuda", "cuda", 1),
        ("scrn", "cuda:1", "cuda", 1),
        ("ppo", "cuda", "cpu", 0),
    ],
)
def test_a_segment_uses_a_gpu_if_and_only_if_it_reserves_one(tmp_path, algo, asked, given, gpus):
    cell = make_cell(tmp_path, algo=algo, device=asked, workers=2, steps=10**7)
    config, needs = segments.next_segment(cell)
    assert (config.device, config.steps, needs) == (given, 10**6, {"CPU": 2, "GPU": gpus})


def test_every_file_of_the_folder_travels(tmp_path, monkeypatch):
    def run(cell):
        parts = cell.folder.path / "parts"
        (parts / "new").write_bytes((parts / "old").read_bytes())
        (cell.folder.path / "events.out.tfevents.2").write_text("events")

    monkeypatch.setattr(segments, "run_cell", run)
    monkeypatch.setattr(segments.machine, "tune_process", lambda: None)
    (tmp_path / "parts").mkdir()
    for name in ("parts/old", "notes.txt", "events.out.tfevents.1", "snapshot.pt.partial"):
        (tmp_path / name).write_text(name)
    cell = make_cell(tmp_path)
    sent = segments.pack(cell.folder)
    changed, _ = segments.run_segment(cell.config, sent)
    segments.bring_back(changed, cell)
    assert sent.keys() == {"parts/old", "notes.txt"}
    assert "notes.txt" not in changed
    after = segments.pack(cell.folder, with_events=True)
    events = {"events.out.tfevents.1", "events.out.tfevents.2"}
    assert after.keys() == {"config.yaml", "parts/old", "parts/new", "notes.txt", *events}
    assert after["parts/new"] == b"parts/old"


def fake_ray(**parts):
    task = SimpleNamespace(remote=lambda *arguments: object())
    usual = {
        "remote": lambda **_: lambda function: SimpleNamespace(options=lambda **_: task),
        "wait": lambda tasks, timeout: (tasks, []),
        "cancel": lambda task: None,
        "exceptions": SimpleNamespace(RayError=RuntimeError),
    }
    return SimpleNamespace(**usual | parts)


@pytest.mark.parametrize(("joins_at", "outcome"), [(50, None), (70, "no Ray node has 2 CPU and 1")])
def test_a_cluster_has_time_to_add_a_node(monkeypatch, capsys, joins_at, outcome):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)

    def wait(tasks, timeout):
        clock.now += timeout
        return (tasks if clock.now > 200 else []), []

    def nodes():
        small = [{"Alive": True, "Resources": has} for has in ({"CPU": 8.0}, {"GPU": 1.0})]
        return [*small, {"Alive": clock.now > joins_at, "Resources": {"CPU": 8.0, "GPU": 1.0}}]

    monkeypatch.setattr(cluster, "time", clock)
    with pytest.raises(UserError, match=outcome) if outcome else nullcontext():
        cluster._wait(fake_ray(wait=wait, nodes=nodes), "task", {"CPU": 2, "GPU": 1}, 60, Event())
    assert capsys.readouterr().err.count("waiting 60 s") == 1


def test_a_run_that_is_always_stopped_at_once_is_given_up(tmp_path):
    changes = iter([{}] * 3 + [{"progress.csv": b"a row"}] + [{}] * 4 + ["unused"])
    ray = fake_ray(get=lambda task: (next(changes), None))
    with pytest.raises(UserError, match="stopped 4 times"):
        cluster._follow(ray, 0, make_cell(tmp_path), Event())
    assert list(changes) == ["unused"]


def test_stopped_survives_pickling():
    copy = pickle.loads(pickle.dumps(Stopped("stopped early", 15)))
    assert (type(copy), str(copy), copy.exit_code) == (Stopped, "stopped early", 143)


def test_more_is_queued_than_can_run_so_that_an_autoscaler_sees_the_demand(tmp_path, monkeypatch):
    queued = Barrier(12, timeout=20)

    def follow(ray, patience, cell, stop):
        queued.wait()

    ray = fake_ray(cluster_resources=lambda: {"CPU": 2})
    monkeypatch.setattr(cluster, "_connected", lambda address: nullcontext(ray))
    monkeypatch.setattr(cluster, "_follow", follow)
    outcomes = cluster.run_on_ray([make_cell(tmp_path)] * 24, "elsewhere")
    assert [error for _, error in outcomes] == [None] * 24
