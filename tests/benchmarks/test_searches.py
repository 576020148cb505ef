from benchmarks.publish.searches import tuning_table
from shsodm_garage.report.pooling import load_series
from tests.report.runs import write_run


def test_rows_name_their_departures_from_the_preset_longest_first(tmp_path):
    write_run(tmp_path / "a", [1], seed=100)
    write_run(tmp_path / "b", [1, 2], seed=101, radius=0.5)
    rows = tuning_table(load_series(tmp_path)[0]).rows
    assert [row[1] for row in rows] == ["SHSODM, radius=0.5", "SHSODM, the preset"]
