import numpy as np
import pytest
from scipy import stats

from benchmarks.publish import claims
from shsodm_garage.report.pooling import load_series
from shsodm_garage.report.series import Series
from tests.report.runs import write_run


def write_seeds(root, values, **settings):
    for seed, value in enumerate(values):
        write_run(root / str(settings) / str(seed), [0, value], seed=seed, **settings)


def test_lead_is_welchs_interval(tmp_path):
    ours, theirs = [10, 14, 21], [3, 4, 8, 6]
    write_seeds(tmp_path, ours)
    write_seeds(tmp_path, theirs, algo="trpo")
    difference, margin = claims.lead(Series.final_returns, *load_series(tmp_path)[0])
    a, b = np.var(ours, ddof=1) / 3, np.var(theirs, ddof=1) / 4
    freedom = (a + b) ** 2 / (a**2 / 2 + b**2 / 3)
    expected = 15 - 5.25, stats.t.ppf(0.975, freedom) * np.sqrt(a + b)
    assert (difference, margin) == pytest.approx(expected)


def test_lead_refuses_runs_of_different_lengths(tmp_path):
    write_run(tmp_path / "a", [1, 2, 3])
    write_run(tmp_path / "b", [1, 2], algo="trpo")
    with pytest.raises(ValueError, match="different numbers of steps"):
        claims.lead(Series.final_returns, *load_series(tmp_path)[0])


def test_steadiness_counts_only_what_is_given_back(tmp_path):
    write_run(tmp_path / "rises", [5, 6, 6, 90], seed=0)
    write_run(tmp_path / "falls", [5, 15, 10, 10], seed=1)  # Holds 20 of 30.
    assert claims.steadiness(load_series(tmp_path)[0][0]) == pytest.approx([100, 200 / 3])


def test_verdicts(tmp_path):
    write_seeds(tmp_path, [99, 100, 101])
    write_seeds(tmp_path, [500], hessian="zero")
    write_seeds(tmp_path, [9, 10, 11], algo="scrn")
    write_seeds(tmp_path, [199, 200, 201], algo="trpo")
    write_seeds(tmp_path, [40, 90, 140], algo="vpg")
    write_seeds(tmp_path, [20], algo="ppo")
    write_seeds(tmp_path, [30], algo="ppo", clip_range=0.4)
    cells = dict(claims.claims_table(load_series(tmp_path)[0]).rows)
    assert cells["Higher max return than SCRN"] == "+90 ± 2: reproduced"
    assert cells["Higher max return than TRPO"] == "-100 ± 2: not reproduced"
    assert cells["Higher max return than VPG"] == "+10 ± 124: too few seeds"
    assert cells["Higher final return than PPO"] == "+70: too few seeds"


@pytest.mark.parametrize(
    ("difference", "margin", "text"),
    [
        (0.14, 0.42, "+0.1 ± 0.4: too few seeds"),
        (-0.314, 0.052, "-0.31 ± 0.05: not reproduced"),
        (-0.01, 0.3, "+0.0 ± 0.3: too few seeds"),
        (-0.2, np.nan, "+0: too few seeds"),
        (3, 0, "+3 ± 0: reproduced"),
    ],
)
def test_a_small_margin_is_not_rounded_to_zero(difference, margin, text):
    assert claims.verdict(difference, margin) == text


def test_the_published_spread_is_one_deviation_either_side(tmp_path):
    hopper = {"env": "Hopper-v4"}
    write_seeds(tmp_path, [1900, 1960], **hopper)  # 1856 ± 74
    write_seeds(tmp_path, [0], hessian="zero", **hopper)
    write_seeds(tmp_path, [1900], algo="trpo", **hopper)  # 1752 ± 86
    write_seeds(tmp_path, [1645], algo="vpg", **hopper)  # 1779 ± 67
    table = claims.spread_table(load_series(tmp_path)[0])
    column = [row[table.header.index("Hopper-v4")] for row in table.rows]
    assert column == ["within (+1.0)", "–", "above (+1.7)", "below (-2.0)"]


@pytest.mark.parametrize("table", [claims.claims_table, claims.spread_table])
def test_two_variants_of_shsodm_are_refused(tmp_path, table):
    for settings in ({"radius": 0.1}, {"radius": 0.2}, {"algo": "trpo"}):
        write_seeds(tmp_path, [1], **settings)
    with pytest.raises(ValueError, match=r"radius=0\.1.*radius=0\.2"):
        table(load_series(tmp_path)[0])
