from collections import Counter
from pathlib import Path

import psutil
import pytest

from shsodm_garage.cli import main
from shsodm_garage.errors import UserError
from shsodm_garage.grids import reproduce
from shsodm_garage.grids.grid import Grid, shard
from tests.helpers import is_gone, start, wait_until
from tests.tasks import TARGET

GRID = ["reproduce", "--envs", TARGET, "--algos", "shsodm,vpg", "--seeds", "0", "1"]
GRID += ["--set", "batch_size=200", "hidden_sizes=[8]", "snapshot_seconds=0"]


def test_default_grid_is_the_paper():
    cells = Grid(Path("out")).cells()
    scored = [cell.config for cell in cells if cell.config.purpose == "returns"]
    timed = [cell.config for cell in cells if cell.config.purpose == "timing"]
    assert Counter(c.algo for c in scored) == {
        "shsodm": 20,
        "scrn": 20,
        "trpo": 20,
        "vpg": 20,
        "ppo": 100,
    }
    assert {c.clip_range for c in scored if c.algo == "ppo"} == {0.1, 0.2, 0.4, 0.6, 0.8}
    assert {(c.steps, c.batch_size) for c in scored} == {(10**7, 10**4)}
    assert [(c.steps, c.batch_size) for c in timed] == [(10**6, 10**3)] * 9
    assert [c.seed for c in scored] == sorted(c.seed for c in scored)


def test_shards_partition_the_grid():
    cells = Grid(Path("out"), quick=True).cells()
    shared = [cell.folder.path for i in (1, 2, 3) for cell in shard(cells, f"{i}/3")]
    assert sorted(shared) == sorted(cell.folder.path for cell in cells)
    with pytest.raises(UserError, match="from 1 to n"):
        shard(cells, "0/3")


def test_sweep_applies_where_the_key_does_and_names_stay_inside():
    grid = Grid(
        Path("out"), envs=["../x"], algos=["shsodm", "TRPO"], seeds=[0], sweeps={"radius": [1, 2]}
    )
    assert [cell.folder.path.parts[1:3] for cell in grid.cells()] == [
        ("__x", name) for name in ("shsodm+radius-1.0", "shsodm+radius-2.0", "trpo")
    ]
    with pytest.raises(UserError, match="radius is not a setting of trpo"):
        Grid(Path("out"), algos=["trpo"], settings={"radius": 1}).cells()


def test_dry_run_shows_the_plan_and_writes_nothing(tmp_path, capsys):
    assert main([*GRID, "--dry-run", "--out", str(tmp_path / "out")]) == 0
    assert "4 runs: 0 finished, 0 to resume, 4 to start.\nEstimated time" in capsys.readouterr().out
    assert not (tmp_path / "out").exists()


def test_killed_grid_ends_with_the_same_table(tmp_path, capsys):
    killed, alone = tmp_path / "killed", tmp_path / "alone"
    arguments = [*GRID, "--steps", "5000", "--jobs", "2", "--out"]
    process = start("-m", "shsodm_garage", *arguments, killed)
    try:
        wait_until(lambda: list(killed.glob("*/*/seed1/snapshot.pt")))
        children = psutil.Process(process.pid).children(recursive=True)
    finally:
        process.kill()
    wait_until(lambda: all(map(is_gone, children)), seconds=20)
    assert main([*arguments, str(killed)]) == 0
    assert " 0 to resume" not in capsys.readouterr().out
    assert main([*arguments, str(alone)]) == 0
    for name in ("table.md", "table.csv", "table.tex"):
        assert (killed / "report" / name).read_text() == (alone / "report" / name).read_text()

    assert main([*arguments, str(alone), "--shard", "1/1"]) == 0
    assert "4 finished" in capsys.readouterr().out
    assert main([*arguments, str(alone), "--shard", "1/1", "--set", "radius=0.5"]) == 1
    assert "other settings (radius)" in capsys.readouterr().out


def test_a_grid_that_is_told_to_stop_saves_its_runs_and_starts_no_more(tmp_path):
    arguments = [*GRID, "snapshot_seconds=1000"]
    arguments.remove("snapshot_seconds=0")
    process = start("-m", "shsodm_garage", *arguments, "--jobs", "1", "--out", tmp_path)
    try:
        wait_until(lambda: any(file.stat().st_size for file in tmp_path.rglob("progress.csv")))
        process.terminate()
        assert process.wait(60) == 143
    finally:
        process.kill()
    assert len([*tmp_path.rglob("config.yaml")]) == len([*tmp_path.rglob("snapshot.pt")]) == 1


def test_failed_runs_do_not_stop_the_others(tmp_path, capsys):
    sweep = "env_kwargs={fault: raise},{fault: exit},{}"
    arguments = ["--algos", "vpg", "--seeds", "0", "--steps", "400", "--sweep", sweep]
    assert main([*GRID, *arguments, "--jobs", "1", "--out", str(tmp_path)]) == 1
    output, errors = capsys.readouterr()
    assert "motor fell off" in output
    assert "exit code 7" in output
    assert "2 of 3 runs failed" in errors
    assert "n=1" in (tmp_path / "report/table.md").read_text()


@pytest.mark.parametrize(("jobs", "device"), [(1, "auto"), (2, "cpu")])
def test_runs_side_by_side_do_not_each_open_a_gpu(tmp_path, monkeypatch, jobs, device):
    started = []
    monkeypatch.setattr(reproduce, "run_locally", lambda cells, jobs: started.extend(cells) or [])
    reproduce.reproduce(Grid(tmp_path, "tuned", [TARGET], ["shsodm"], [0, 1]).cells(), jobs)
    assert [cell.config.device for cell in started] == [device] * 2


def test_the_critics_grid_has_the_algorithms_that_it_serves(tmp_path):
    grid = Grid(tmp_path, "critic", ["Hopper-v4"], seeds=[0], sweeps={"lanczos_steps": [1, 2]})
    assert [cell.config.algo for cell in grid.cells()] == ["shsodm", "shsodm", "scrn"]
