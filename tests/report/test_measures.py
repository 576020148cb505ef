"""A report shows only what was measured, at the steps where it was measured."""

import numpy as np
import pytest

from shsodm_garage.errors import UserError
from shsodm_garage.report.notes import notes_on
from shsodm_garage.report.pooling import load_series
from shsodm_garage.report.statistics import reach
from tests.report.runs import write_file, write_run

SCORE = "Deterministic/AverageReturn"
NAN = "nan"


def only(root, **options):
    (series,), _ = load_series(root, **options)
    return series


@pytest.mark.parametrize(
    "header", ["steps,deterministic_return", "steps,return", "Step,Value,Wall time"]
)
def test_a_budget_between_two_values_does_not_take_the_later_one(tmp_path, header):
    more = ",1" * (header.count(",") - 1)
    file = write_file(tmp_path / "a.csv", f"{header}\n5000,40{more}\n15000,840{more}\n")
    options = {"curves": [["Hopper-v4", "SAC", file]], "y": "deterministic"}
    series = only([], budget=6000, **options)
    assert [*series.final_returns(), *series.max_returns()] == pytest.approx([120, 120])
    with pytest.raises(UserError, match="measured from 5,000 to 15,000 steps, not at 4,000"):
        load_series([], budget=4000, **options)


def test_an_evaluation_after_the_last_epochs_overshoot_is_not_the_budgets(tmp_path):
    write_run(tmp_path / "a", [1, 2], [1000, 2000], log={SCORE: [10, 90]}, steps=1250)
    assert only(tmp_path, y="deterministic").final_returns() == pytest.approx([30])
    assert only(tmp_path).final_returns() == pytest.approx([2])  # That batch's own episodes.


def test_a_lone_evaluation_beyond_the_budget_is_shown_where_it_was_made(tmp_path):
    write_run(tmp_path / "a", [1], [1000], log={SCORE: 10}, steps=1)
    assert only(tmp_path, y="deterministic").end == 1000


def test_evaluations_that_began_late_say_nothing_of_the_start(tmp_path):
    write_run(tmp_path / "late", [0] * 6, log={SCORE: [NAN] * 4 + [500, 400]})
    write_run(tmp_path / "all", [0] * 6, log={SCORE: [900, 0, 0, 0, 100, 300]}, seed=1)
    series = only(tmp_path, y="deterministic")
    x, values = series.profile()
    assert (x.tolist(), values.tolist()) == ([500, 600], [[500, 100], [400, 300]])
    assert series.max_returns().tolist() == [400, 300]
    (series,), (note,) = load_series(tmp_path, y="deterministic", budget=200)
    assert (series.seeds, note) == (
        "1",
        "Left out late: measured from 500 to 600 steps, not at 200",
    )


def test_evaluations_that_stopped_say_nothing_of_the_end(tmp_path):
    write_run(tmp_path / "a", [0] * 4, log={SCORE: [10, 20, NAN, NAN]})
    write_run(tmp_path / "b", [0] * 4, log={SCORE: [30, 40, 50, 60]}, seed=1)
    series = only(tmp_path, y="deterministic")
    assert (series.end, series.final_returns().tolist()) == (200, [20, 40])
    assert "a: it ends at 200 of 400 steps, and so does its row." in notes_on([series])


def test_seeds_are_compared_at_the_same_step_when_their_evaluations_are_not(tmp_path):
    write_run(tmp_path / "a", [0] * 3, [100, 200, 300], log={SCORE: [0, 100, 0]})
    write_run(tmp_path / "b", [0] * 3, [110, 210, 300], log={SCORE: [0, 200, 0]}, seed=1)
    assert only(tmp_path, y="deterministic").max_returns() == pytest.approx([90, 200])


def test_an_evaluation_counts_at_the_step_where_it_was_made(tmp_path):
    write_run(tmp_path / "a", [0] * 6, log={SCORE: [NAN, 20, NAN, 40, NAN, 60]})
    assert reach(*only(tmp_path, y="deterministic").profile(), 40).value == pytest.approx(400)


def test_a_log_that_starts_late_is_not_drawn_from_the_start(tmp_path):
    rows = "".join(f"{9000 + 100 * i},{i}\n" for i in range(1, 11))
    write_file(tmp_path / "Hopper-v4/SAC/seed0.csv", f"steps,return\n{rows}")
    x, values = only(tmp_path).profile()
    assert (x[0], *values[0]) == pytest.approx((9050, 1))


@pytest.mark.parametrize("y", ["Critic/Error", "critic/error", "critic_error"])
def test_a_column_is_shown_from_where_it_was_logged(tmp_path, y):
    write_run(tmp_path / "a", [0] * 6, log={"Critic/Error": [NAN, NAN, NAN, 0.3, 0.2, 0.1]})
    write_run(tmp_path / "b", [0] * 6, algo="trpo")
    write_file(tmp_path / "Hopper-v4/SAC/seed0.csv", "steps,return\n600,1\n")
    (series,), notes = load_series(tmp_path, y=y)
    assert np.hstack([x.ravel() for x in series.profile()]) == pytest.approx(
        [350, 450, 550, 0.3, 0.2, 0.1]
    )
    assert (series.first.measure, *series.means()) == ("Critic/Error", pytest.approx(0.2))
    assert [note.split(":")[0] for note in notes] == [
        "Left out b",
        "Left out Hopper-v4/SAC/seed0.csv",
    ]


def test_an_unknown_column_is_refused_with_the_known_ones(tmp_path):
    write_run(tmp_path / "a", [0], log={"Step/KL": 1})
    with pytest.raises(UserError, match=r"unknown column 'loss'.*Step/KL"):
        load_series(tmp_path, y="loss")
