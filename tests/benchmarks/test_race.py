import math

import pytest

from benchmarks.rl import race
from shsodm_garage.store.outputs import csv_lines


def scripted(monkeypatch, scores):
    asked = []

    def method(task, seed, judge):
        for seconds, score in scores:
            asked.append(seconds)
            if not judge(seconds, score):
                return

    monkeypatch.setitem(race.METHODS, "scripted", method)
    return race.race("Hopper-v4", "scripted", 0)[3:5], asked


def test_a_level_counts_when_it_is_first_reached_and_the_second_ends_the_run(monkeypatch):
    scores = [(1, 1393), (2, 1394), (3, 0), (4, 2508), (5, 2509), (6, 9999)]  # SAC has 2787.
    assert scripted(monkeypatch, scores) == ((2, 5), [1, 2, 3, 4, 5])


def test_a_level_that_is_reached_past_the_limit_does_not_count(monkeypatch):
    scores = [(3599, 2000), (3601, 9999), (3602, 9999)]
    assert scripted(monkeypatch, scores) == ((3599, math.inf), [3599, 3601])


@pytest.mark.parametrize("method", ["tuned", "sb3-ppo"])
def test_a_method_is_scored_and_stops_when_it_is_told(monkeypatch, method):
    monkeypatch.setattr(race, "EVERY", 100)
    heard = []
    race.METHODS[method]("Hopper-v4", 0, lambda *both: bool(heard.append(both)))
    ((seconds, score),) = heard
    assert seconds > 0
    assert 1 < score < 2000


def test_the_table_has_medians_and_refuses_two_processors(tmp_path):
    times = [(30, 90), (10, math.inf), (20, math.inf)]
    rows = [("Hopper-v4", "tuned", seed, *x, "A") for seed, x in enumerate(times)]
    (file := tmp_path / "race.csv").write_bytes(csv_lines([race.Outcome._fields, *rows]))
    assert race.race_table(file).rows == [
        ["Hopper-v4", "tuned", "20 (30, 10, 20)", "over 3600 (90, over 3600, over 3600)"]
    ]
    file.write_bytes(file.read_bytes() + b"Hopper-v4,critic,0,1,2,B\n")
    with pytest.raises(ValueError, match="different processors"):
        race.race_table(file)
