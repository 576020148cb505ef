import pickle
from collections import Counter
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from shsodm_garage.errors import Stopped
from shsodm_garage.grids import cluster, segments
from shsodm_garage.grids.grid import Cell
from shsodm_garage.grids.scheduler import run_cell
from shsodm_garage.store.folder import RunFolder
from tests.grids.tasks import PREEMPTED
from tests.helpers import ROOT, results, tiny_config


def make_cell(path, **settings):
    return Cell(RunFolder(path), tiny_config(**settings))


def test_ray_brings_back_the_same_run_though_its_worker_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "SEGMENT_STEPS", 600)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    settings = {"preset": "tuned", "env": PREEMPTED, "env_kwargs": {"mark": str(tmp_path / "mark")}}
    remote, local = (make_cell(tmp_path / name, **settings) for name in ("ray", "local"))
    broken = make_cell(tmp_path / "broken", env="Absent-v0")
    greedy = make_cell(tmp_path / "greedy", workers=256)
    outcomes = cluster.run_on_ray([greedy, broken, remote], "local")
    errors = {cell.folder: error for cell, error in outcomes}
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
    config, needs = segments.next_segment(
        make_cell(tmp_path, algo=algo, device=asked, workers=2), 400
    )
    assert (config.device, config.steps, needs) == (given, 400, (2, gpus))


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
    result = segments.run_segment(cell.config, sent)
    segments.bring_back(result, cell)
    assert sent.keys() == {"parts/old", "notes.txt"}
    assert "notes.txt" not in result.changed
    after = segments.pack(cell.folder, with_events=True)
    events = {"events.out.tfevents.1", "events.out.tfevents.2"}
    assert after.keys() == {"config.yaml", "parts/old", "parts/new", "notes.txt", *events}
    assert after["parts/new"] == b"parts/old"


def test_a_cluster_has_time_to_add_a_node(monkeypatch, capsys):
    nodes = [{"Alive": True, "Resources": {"CPU": 8.0}}, {"Alive": True, "Resources": {"GPU": 1.0}}]
    nodes.append({"Alive": False, "Resources": {"CPU": 8.0, "GPU": 1.0}})
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(cluster, "time", clock)
    watch, needs = cluster._Nodes(SimpleNamespace(nodes=lambda: nodes), 60), segments.Needs(2, 1)
    assert watch.shortfall(needs) is watch.shortfall(needs) is None
    assert capsys.readouterr().err.count("waiting 60 s") == 1
    clock.monotonic = lambda: 60
    assert "no Ray node has 2 CPU and 1 GPU" in watch.shortfall(needs)
    nodes[-1]["Alive"] = True
    assert watch.shortfall(needs) is None


def test_a_run_that_is_always_stopped_at_once_is_given_up(tmp_path):
    ray, fruitless = (
        SimpleNamespace(get=lambda moved: segments.Result({}, moved, None)),
        Counter(),
    )
    advances = [False] * 3 + [True] + [False] * 4
    *earlier, last = [
        cluster._finish_segment(ray, x, make_cell(tmp_path), fruitless) for x in advances
    ]
    assert not any(earlier)
    assert "told to stop 4 times" in last


def test_stopped_survives_pickling():
    copy = pickle.loads(pickle.dumps(Stopped("stopped early", 15)))
    assert (type(copy), str(copy), copy.exit_code) == (Stopped, "stopped early", 143)


def test_more_is_queued_than_can_run_so_that_an_autoscaler_sees_the_demand(tmp_path, monkeypatch):
    def wait(tasks, timeout):
        raise KeyError(len(tasks))

    task = SimpleNamespace(remote=lambda *arguments: object())
    ray = SimpleNamespace(
        remote=lambda **_: lambda function: SimpleNamespace(options=lambda **_: task),
        cluster_resources=lambda: {"CPU": 2},
        nodes=lambda: [{"Alive": True, "Resources": {"CPU": 2}}],
        wait=wait,
    )
    monkeypatch.setattr(cluster, "ray_session", lambda address: nullcontext(ray))
    with pytest.raises(KeyError, match="12"):
        next(cluster.run_on_ray([make_cell(tmp_path / str(n)) for n in range(20)], "elsewhere"))
