import math
from itertools import product

import numpy as np
import pytest
from scipy import stats

from shsodm_garage.report import comparisons, tables
from shsodm_garage.report.comparisons import (
    interquartile_mean,
    probability_of_improvement,
    probe_ratio,
    stratified_bootstrap,
)
from shsodm_garage.report.series import load_series
from shsodm_garage.report.statistics import (
    Estimate,
    common_clock,
    final_return,
    max_average_return,
    mean_over_seeds,
    reach,
)
from tests.report.runs import write_run

MIDDLES = np.arange(20) + 0.5


@pytest.fixture(autouse=True)
def fewer_resamples(monkeypatch):
    monkeypatch.setattr(comparisons, "RESAMPLES", 500)


def test_max_is_of_the_mean_curve_and_its_bounds_lie_either_side(tmp_path):
    write_run(tmp_path / "a", [10, 90, 60, 20, 999], seed=0, steps=400)
    write_run(tmp_path / "b", [0, 80, 40], ends=[250, 380, 400], seed=1)
    (series,), _ = load_series(tmp_path)
    best, final = max_average_return(series), final_return(series)
    assert best == pytest.approx((70, np.std([60, 80], ddof=1), 60, 80))
    assert final.mean == pytest.approx((20 + (80 + 40) / 2) / 2)


def test_bootstrap_interval_approaches_the_normal_one():
    values = np.random.default_rng(0).normal(100, 10, 60)
    expected = values.mean() + np.array([-1.96, 1.96]) * values.std() / np.sqrt(60)
    assert mean_over_seeds(values)[2:] == pytest.approx(expected, abs=0.3)


def test_rounding_never_puts_a_bound_on_the_mean():
    assert tables.interval_text(Estimate(499.9, 0, 499.7, 500)) == "499.9 (499.7 to 500.0)"
    assert tables.interval_text(Estimate(500, 0, 500, 500)) == "500"


@pytest.mark.parametrize("shape", [(4, 3), (3, 5), (1, 2)])
def test_iqm_and_probability_of_improvement_match_scipy(shape):
    ours, theirs = np.random.default_rng(0).integers(0, 6, (2, *shape)).astype(float)  # With ties.
    assert interquartile_mean(list(ours)) == pytest.approx(stats.trim_mean(ours, 0.25, axis=None))
    wins = stats.mannwhitneyu(ours, theirs, axis=1).statistic.mean() / shape[1] ** 2
    assert probability_of_improvement(list(ours), list(theirs)) == pytest.approx(wins)


def test_a_task_with_more_seeds_weighs_no_more():
    assert interquartile_mean([np.zeros(10), np.ones(2)]) == 0.5


def test_stratified_bootstrap_matches_exact_enumeration():
    scores = [np.array([0.0, 1.0, 5.0]), np.array([100.0, 102.0, 103.0])]
    draws = product(*(product(seeds, repeat=3) for seeds in scores))
    exact = [stats.trim_mean(np.concatenate(draw), 0.25) for draw in draws]
    found = stratified_bootstrap(interquartile_mean, scores)
    assert found[2:] == pytest.approx(np.percentile(exact, [2.5, 97.5]), abs=0.3)
    assert math.isnan(stratified_bootstrap(interquartile_mean, [scores[0], np.ones(1)]).low)


def test_probe_ratio_is_the_geometric_mean_of_the_slowdowns():
    slow, fast = np.array([MIDDLES]), np.array([2 * MIDDLES])
    assert probe_ratio([slow, slow], [fast, 4 * fast]) == pytest.approx(4)
    ours, theirs = np.array([MIDDLES, 3 * MIDDLES]), np.array([2 * MIDDLES] * 2)
    found = stratified_bootstrap(probe_ratio, [ours], [theirs])  # Resamples have slope 1, 2 or 3.
    assert (found.mean, found.low, found.high) == pytest.approx([1, 2 / 3, 2])


def test_probes_and_seconds_to_reach_a_return(tmp_path):
    clocks = {"Time/Epoch": 4, "Time/CPU": 2}
    for seed, slope in enumerate([1, 3]):
        write_run(tmp_path / str(seed), slope * MIDDLES, log=clocks, seed=seed)
    (series,), _ = load_series(tmp_path)
    needed = reach(series, 12)
    assert (needed.mean, needed.low, needed.high) == pytest.approx((600, 400, 1200))
    assert reach(series, 12, "cpu_seconds").mean == pytest.approx(12)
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
    found = comparisons.standings(load_series(tmp_path)[0])
    assert list(found) == ["SHSODM", "TRPO", "VPG"]
    assert found["SHSODM"].score.mean == pytest.approx((30 / 40 + 900 / 1000) / 2)
    assert found["TRPO"].beaten.mean == pytest.approx((1 / 4 + 1) / 2)
    assert (found["VPG"].score, found["VPG"].beaten.mean) == (None, 0.75)
