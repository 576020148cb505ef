from collections import Counter
from pathlib import Path

import psutil
import pytest

from shsodm_garage.cli import main
from shsodm_garage.errors import UserError
from shsodm_garage.grids.grid import Grid, shard
from tests.helpers import is_gone, start, wait_until
from tests.report.runs import write_file, write_run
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
    arguments = [*GRID, "--steps", "8000", "--jobs", "2", "--out"]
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


def test_failed_runs_do_not_stop_the_others(tmp_path, capsys):
    sweep = "env_kwargs={fault: raise},{fault: exit},{}"
    arguments = ["--algos", "vpg", "--seeds", "0", "--steps", "400", "--sweep", sweep]
    assert main([*GRID, *arguments, "--jobs", "1", "--out", str(tmp_path)]) == 1
    output, errors = capsys.readouterr()
    assert "motor fell off" in output
    assert "exit code 7" in output
    assert "2 of 3 runs failed" in errors
    assert "n=1" in (tmp_path / "report/table.md").read_text()


def test_a_grid_from_the_first_release_keeps_its_folders(tmp_path):
    (tmp_path / "Hopper-v4/shsodm,radius=1.0").mkdir(parents=True)
    grid = Grid(tmp_path, "paper", ["Hopper-v4"], ["shsodm"], [0], sweeps={"radius": [1, 2]})
    names = [cell.folder.path.parent.name for cell in grid.cells()]
    assert names == ["shsodm,radius=1.0", "shsodm+radius-2.0"]


def horizons(out, **options):
    cells = Grid(out, envs=["HalfCheetah-v4", "Hopper-v4"], **options).cells()
    return {(cell.config.env[:2], cell.config.horizon) for cell in cells}


def test_a_grid_from_the_first_release_keeps_its_horizon(tmp_path, capsys):
    runs = tmp_path / "HalfCheetah-v4"
    write_run(runs / "vpg/seed0", [1], env="HalfCheetah-v4", algo="vpg", horizon=None)
    write_run(runs / "shsodm+horizon-20/seed0", [1], env="HalfCheetah-v4", horizon=20)
    write_file(runs / "trpo/seed0/config.yaml", "{")
    assert horizons(tmp_path) == {("Ha", None), ("Ho", 500)}
    assert horizons(tmp_path, settings={"horizon": 30}) == {("Ha", 30), ("Ho", 30)}

    arguments = ["--envs", "HalfCheetah-v4", "--algos", "vpg", "--out", str(tmp_path), "--dry-run"]
    assert main(["reproduce", *arguments]) == 0
    printed = capsys.readouterr().out
    assert "HalfCheetah-v4 keeps the horizon" in printed
    assert "1 to resume, 4 to start" in printed


@pytest.mark.parametrize(
    "runs", [{}, {"shsodm+horizon-None": None}, {"shsodm": 500, "mine": None}], ids=str
)
def test_any_other_grid_has_the_presets_horizon(tmp_path, runs):
    for name, horizon in runs.items():
        path = tmp_path / "HalfCheetah-v4" / name / "seed0"
        write_run(path, [1], env="HalfCheetah-v4", horizon=horizon)
    assert horizons(tmp_path) == {("Ha", 500), ("Ho", 500)}


def dampings(out):
    cells = Grid(out, envs=["Walker2d-v4"], algos=["shsodm", "vr-scrn", "trpo", "vpg"]).cells()
    return {cell.config.algo: getattr(cell.config, "fisher_damping", None) for cell in cells}


@pytest.mark.parametrize(
    ("folder", "expected"),
    [
        ("Walker2d-v4/shsodm", 0.01),
        ("Walker2d-v4/shsodm,hessian=zero", 0.01),
        ("timing/Walker2d-v4/shsodm", 0.01),
        ("Walker2d-v4/shsodm+fisher_damping-0.01", 1),
        ("Walker2d-v4/shsodm,fisher_damping=0.01", 1),
        ("Hopper-v4/shsodm", 1),
    ],
)
def test_a_grid_keeps_its_damping_for_the_second_order_methods_alone(tmp_path, folder, expected):
    write_run(tmp_path / "Walker2d-v4/trpo/seed0", [1], env="Walker2d-v4", algo="trpo")
    write_run(tmp_path / folder / "seed0", [1], env="Walker2d-v4", fisher_damping=0.01)
    assert dampings(tmp_path) == {
        "shsodm": expected,
        "vr-scrn": expected,
        "trpo": 1e-5,
        "vpg": None,
    }


def test_the_critics_grid_has_the_algorithms_that_it_serves(tmp_path):
    grid = Grid(tmp_path, "critic", ["Hopper-v4"], seeds=[0], sweeps={"lanczos_steps": [1, 2]})
    assert [cell.config.algo for cell in grid.cells()] == ["shsodm", "shsodm", "scrn"]
