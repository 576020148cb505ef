import math
from itertools import product

import numpy as np
import pytest
from scipy import stats

from shsodm_garage.report import tables
from shsodm_garage.report.comparisons import compare
from shsodm_garage.report.pooling import load_series
from shsodm_garage.report.series import common_clock
from shsodm_garage.report.statistics import (
    Estimate,
    bootstrap,
    interquartile_mean,
    mean,
    merged,
    probability_of_improvement,
    reach,
)
from tests.report.runs import write_run

MIDDLES = np.arange(20) + 0.5


def test_max_is_of_the_mean_curve_and_its_bounds_lie_either_side(tmp_path):
    write_run(tmp_path / "a", [10, 90, 60, 20, 999], seed=0, steps=400)
    write_run(tmp_path / "b", [0, 80, 40], ends=[250, 380, 400], seed=1)
    (series,), _ = load_series(tmp_path)
    assert bootstrap(mean, series.max_returns()) == pytest.approx((70, 60, 80))
    assert series.final_returns() == pytest.approx([20, (80 + 40) / 2])


def test_a_variance_reduced_runs_short_epochs_do_not_make_its_maximum(tmp_path):
    returns, ends = [10, 90, 40, 30, 99], [1000, 1200, 2000, 3000, 3100]
    for algo in ("shsodm", "vr-shsodm"):
        write_run(tmp_path / algo, returns, ends, algo=algo, batch_size=1000)
    plain, reduced = load_series(tmp_path)[0]
    assert plain.max_returns() == [99]
    assert reduced.max_returns() == pytest.approx([0.2 * 90 + 0.8 * 40])


def test_no_stretch_is_shorter_than_the_least_unless_the_run_is():
    steps, returns = np.array([2.0, 5, 6, 9, 11]), np.array([1.0, 2, 3, 4, 5])
    assert np.array(merged(steps, returns, 4)) == pytest.approx(
        np.array([[5, 11], [8 / 5, 25 / 6]])
    )
    assert np.array(merged(steps, returns, 50)) == pytest.approx(np.array([[11], [33 / 11]]))


def test_bootstrap_interval_approaches_the_normal_one():
    values = np.random.default_rng(0).normal(100, 10, 60)
    expected = values.mean() + np.array([-1.96, 1.96]) * values.std() / np.sqrt(60)
    assert bootstrap(mean, values)[1:] == pytest.approx(expected, abs=0.3)


def test_a_narrow_interval_gains_decimals():
    assert tables.interval_text(Estimate(499.9, 499.7, 500)) == "499.90 (499.70 to 500.00)"
    assert tables.interval_text(Estimate(2e-7, 1e-7, 4e-7)).startswith("0.00000020 (0.00000010")
    assert tables.interval_text(Estimate(500, 500, 500)) == "500"


@pytest.mark.parametrize("shape", [(4, 3), (3, 5), (1, 2)])
def test_iqm_and_probability_of_improvement_match_their_definitions(shape):
    ours, theirs = np.random.default_rng(0).integers(0, 6, (2, *shape)).astype(float)  # With ties.
    quarter = ours.size // 4
    middle = sorted(ours.flat)[quarter : ours.size - quarter]
    assert interquartile_mean(*ours) == pytest.approx(np.mean(middle))
    wins = stats.mannwhitneyu(ours, theirs, axis=1).statistic.mean() / shape[1] ** 2
    in_turn = [seeds for pair in zip(ours, theirs, strict=True) for seeds in pair]
    assert probability_of_improvement(*in_turn) == pytest.approx(wins)


def test_a_task_with_more_seeds_weighs_no_more():
    assert interquartile_mean(np.zeros(10), np.ones(2)) == 0.5


def test_stratified_bootstrap_matches_exact_enumeration():
    scores = [np.array([0.0, 1.0, 5.0]), np.array([100.0, 102.0, 103.0])]
    draws = product(*(product(seeds, repeat=3) for seeds in scores))
    exact = [stats.trim_mean(np.concatenate(draw), 0.25) for draw in draws]
    found = bootstrap(interquartile_mean, *scores)
    assert found[1:] == pytest.approx(np.percentile(exact, [2.5, 97.5]), abs=0.3)
    assert math.isnan(bootstrap(interquartile_mean, scores[0], np.ones(1)).low)


def test_steps_and_seconds_to_reach_a_return(tmp_path):
    clocks = {"Time/Epoch": 4, "Time/CPU": 2}
    for seed, slope in enumerate([1, 3]):
        write_run(tmp_path / str(seed), slope * MIDDLES, log=clocks, seed=seed)
    (series,), _ = load_series(tmp_path)
    needed = reach(*series.profile(), 12)
    assert needed == pytest.approx((600, 400, 1200))
    assert reach(*series.profile("cpu_seconds"), 12).value == pytest.approx(12)
    cells = [tables.reach_table([series], {"Hopper-v4": x}).rows[0][1] for x in (30, 50)]
    assert cells == ["1.5k (1k to 2k+)", "2k+"]

    assert common_clock([series]) == "cpu_seconds"
    write_run(tmp_path / "older", MIDDLES, log={"Time/Epoch": 4}, algo="trpo")
    write_run(tmp_path / "parallel", MIDDLES, log=clocks, algo="vpg", workers=2)
    for other in load_series(tmp_path)[0][1:]:
        assert common_clock([series, other]) == "seconds"


def test_across_tasks_compares_only_like_with_like(tmp_path):
    finals = {
        ("shsodm", "Hopper-v4"): [10, 30],
        ("shsodm", "Ant-v4"): [900, 1100],
        ("trpo", "Hopper-v4"): [20, 60],
        ("trpo", "Ant-v4"): [100, 200],
        ("vpg", "Ant-v4"): [900, 900],
    }
    for (algo, env), values in finals.items():
        for seed, value in enumerate(values):
            write_run(tmp_path / f"{algo}{env}{seed}", [0, value], algo=algo, env=env, seed=seed)
    write_run(tmp_path / "shorter", [5], algo="ppo")
    write_run(tmp_path / "another task", [0, 5], algo="scrn", horizon=7)
    found = compare(load_series(tmp_path)[0])
    assert list(found) == ["SHSODM", "TRPO", "VPG"]
    assert found["SHSODM"].iqm.value == pytest.approx((30 / 40 + 900 / 1000) / 2)
    assert found["TRPO"].improvement.value == pytest.approx((1 / 4 + 1) / 2)
    assert (found["VPG"].iqm, found["VPG"].improvement.value) == (None, 0.75)


@pytest.mark.parametrize("counts", [(1, 1), (1, 3), (3, 1)])
def test_one_seed_gives_no_probability_of_improvement(tmp_path, counts):
    for algo, count in zip(("shsodm", "trpo"), counts, strict=True):
        for seed in range(count):
            write_run(tmp_path / f"{algo}{seed}", [0, len(algo) + seed], algo=algo, seed=seed)
    assert compare(load_series(tmp_path)[0])["TRPO"].improvement is None
