import csv

import pytest

from benchmarks.publish.searches import add_runs, search_table
from shsodm_garage.errors import UserError
from shsodm_garage.store.folder import RunFolder
from tests.report.runs import write_file, write_run


def rows(file):
    return [row[:-1] for row in csv.reader(file.read_text().splitlines())][1:]


def test_each_finished_run_is_added_once(tmp_path):
    write_run(tmp_path / "runs/a", [9, 30, 20], seed=100, radius=0.5, trace=0.5)
    RunFolder(tmp_path / "runs/a").update_record(starts=[{"commit": "0123456789abcdef"}])
    write_run(tmp_path / "runs/b", [1], seed=101, steps=300)
    write_file(tmp_path / "runs/Ant-v4/TRPO+racing/seed7.csv", "steps,return\n100,8\n200,5\n")
    file = tmp_path / "search.csv"
    for _ in range(2):
        assert add_runs(tmp_path / "runs", file) == ["Left out b: unfinished"]
    ours = ["Hopper-v4", "SHSODM", "radius=0.5, trace=0.5", "100"]
    assert rows(file) == [
        ["Ant-v4", "TRPO", "racing", "7", "200", "8", "5", ""],
        [*ours, "300", "30", "20", "0123456789"],
    ]
    add_runs(tmp_path / "runs/a", file, steps=100)
    assert [row[4:7] for row in rows(file)[1:]] == [["100", "9", "9"], ["300", "30", "20"]]
    with pytest.raises(UserError, match="no finished run"):
        add_runs(tmp_path / "runs/b", file)


def test_a_file_that_is_no_search_is_left_alone(tmp_path):
    write_run(tmp_path / "runs/a", [1])
    file = write_file(tmp_path / "data.csv", "a,b\n1,2\n")
    with pytest.raises(UserError, match="must have the columns"):
        add_runs(tmp_path / "runs", file)
    assert file.read_text() == "a,b\n1,2\n"


def test_the_table_pools_by_settings_and_counts_poor_gaits(tmp_path):
    finals = [500, 1500, 1700, 2900]
    for seed, final in enumerate(finals):
        write_run(
            tmp_path / f"{seed}", [3000, final], [10**6, 4 * 10**6], env="HalfCheetah-v4", seed=seed
        )
    write_run(tmp_path / "short", [7], env="HalfCheetah-v4", radius=0.5)
    add_runs(tmp_path, file := tmp_path / "search.csv")
    long, short = search_table(file).rows
    assert long[1:5] == ["SHSODM, the preset", 4, "4M", "3000"]
    assert (long[5].split()[0], *long[6:]) == ("1650", "1600", "1 of 4")
    assert short[1:] == ["SHSODM, radius=0.5", 1, "100", "7", "7", "7", "–"]
