import pytest

from benchmarks.publish.collect import collect
from shsodm_garage.errors import UserError
from shsodm_garage.grids.grid import Grid
from shsodm_garage.report.pooling import load_series
from shsodm_garage.store.folder import RunFolder
from tests.report.runs import write_run


def finished_run(path, returns, **settings):
    write_run(path, returns, **settings)
    RunFolder(path).update_record(finished_steps=100 * len(returns))


def kept_returns(root):
    return [list(curve.values) for series in load_series(root)[0] for curve in series.curves]


def test_only_a_longer_run_of_the_same_settings_replaces_a_kept_one(tmp_path):
    finished_run(tmp_path / "short/run", [1, 2])
    finished_run(tmp_path / "long/run", [1, 2, 3])
    finished_run(tmp_path / "other/run", [4, 5, 6, 7], radius=0.5)
    write_run(tmp_path / "long/unfinished", [9], seed=1)
    for source in ("short", "long", "short"):
        collect(tmp_path / source, tmp_path / "kept")
    with pytest.raises(UserError, match="radius"):
        collect(tmp_path / "other", tmp_path / "kept")
    assert kept_returns(tmp_path / "kept") == [[1, 2, 3]]


def test_both_clocks_are_kept(tmp_path):
    finished_run(tmp_path / "runs/a", [1, 2], log={"Time/Epoch": 3, "Time/CPU": 2})
    collect(tmp_path / "runs", tmp_path / "kept")
    (curve,) = load_series(tmp_path / "kept")[0][0].curves
    assert [list(curve.axes[clock]) for clock in ("seconds", "cpu_seconds")] == [[3, 6], [2, 4]]


def test_a_grid_skips_collected_runs(tmp_path):
    def cells(name):
        return Grid(
            tmp_path / name, "paper", ["Hopper-v4"], ["vpg"], [0, 1], {"steps": 200}
        ).cells()

    finished_run(cells("runs")[0].folder.path, [1, 2], algo="vpg")
    collect(tmp_path / "runs", tmp_path / "kept")
    assert [cell.is_finished for cell in cells("kept")] == [True, False]
