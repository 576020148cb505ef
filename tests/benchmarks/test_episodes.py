from benchmarks.publish.collect import collect
from benchmarks.publish.episodes import episodes_table
from shsodm_garage.report.pooling import load_series
from shsodm_garage.store.folder import RunFolder
from shsodm_garage.store.progress import EPISODES
from tests.report.runs import write_run


def test_length_and_pace_come_from_the_last_tenth_of_the_kept_runs(tmp_path):
    # The last tenth has 8 episodes in 60 + 40 steps, which earn 4 × 30 + 4 × 50 in all.
    returns, ends = [1, 30, 50], [900, 960, 1000]
    write_run(tmp_path / "runs/a", returns, ends, seed=0)
    write_run(tmp_path / "runs/b", returns, ends, seed=1, log={EPISODES: 4})
    write_run(tmp_path / "runs/c", returns, ends, seed=2, log={EPISODES: 2})
    write_run(tmp_path / "runs/d", returns, ends, algo="vpg")
    for path in (tmp_path / "runs").iterdir():
        RunFolder(path).update_record(finished_steps=1000)
    collect(tmp_path / "runs", tmp_path / "kept")
    (row,) = episodes_table(load_series(tmp_path / "kept")[0]).rows
    assert list(row) == ["SHSODM", "1 2", "12, 25", "3.20, 1.60"]
