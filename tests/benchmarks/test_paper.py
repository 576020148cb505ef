import numpy as np
import pytest
from scipy import stats

from benchmarks.publish import paper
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
    difference, margin = paper.lead(Series.final_returns, *load_series(tmp_path)[0])
    a, b = np.var(ours, ddof=1) / 3, np.var(theirs, ddof=1) / 4
    freedom = (a + b) ** 2 / (a**2 / 2 + b**2 / 3)
    expected = 15 - 5.25, stats.t.ppf(0.975, freedom) * np.sqrt(a + b)
    assert (difference, margin) == pytest.approx(expected)


def test_lead_refuses_runs_of_different_lengths(tmp_path):
    write_run(tmp_path / "a", [1, 2, 3])
    write_run(tmp_path / "b", [1, 2], algo="trpo")
    with pytest.raises(ValueError, match="different numbers of steps"):
        paper.lead(Series.final_returns, *load_series(tmp_path)[0])


def test_steadiness_counts_only_what_is_given_back(tmp_path):
    write_run(tmp_path / "rises", [5, 6, 6, 90], seed=0)
    write_run(tmp_path / "falls", [5, 15, 10, 10], seed=1)  # Holds 20 of 30.
    assert paper.steadiness(load_series(tmp_path)[0][0]) == pytest.approx([100, 200 / 3])


def test_verdicts(tmp_path):
    write_seeds(tmp_path, [99, 100, 101])
    write_seeds(tmp_path, [9, 10, 11], algo="scrn")
    write_seeds(tmp_path, [199, 200, 201], algo="trpo")
    write_seeds(tmp_path, [40, 90, 140], algo="vpg")
    write_seeds(tmp_path, [20], algo="ppo")
    cells = dict(paper.claims_table(load_series(tmp_path)[0]).rows)
    assert cells["Higher max return than SCRN"] == "+90 ± 2: reproduced"
    assert cells["Higher max return than TRPO"] == "-100 ± 2: not reproduced"
    assert cells["Higher max return than VPG"] == "+10 ± 124: too few seeds"
    assert cells["Higher final return than PPO"] == "+80: too few seeds"


@pytest.mark.parametrize(
    ("difference", "margin", "text"),
    [
        (0.14, 0.42, "+0.1 ± 0.4: too few seeds"),
        (0.14, 0.4, "+0.1 ± 0.4: level"),
        (-0.314, 0.052, "-0.31 ± 0.05: not reproduced"),
        (-0.01, 0.3, "+0.0 ± 0.3: level"),
        (-0.2, np.nan, "+0: too few seeds"),
        (3, 0, "+3 ± 0: reproduced"),
    ],
)
def test_only_a_narrow_interval_is_level_and_no_margin_is_rounded_to_zero(difference, margin, text):
    assert paper.verdict(difference, margin, rival=-4) == text


def test_the_published_spread_is_one_deviation_either_side(tmp_path):
    hopper = {"env": "Hopper-v4"}
    write_seeds(tmp_path, [1900, 1960, 1930, 1930, 1930, 0, 0, 0], **hopper)  # 1856 ± 74
    write_seeds(tmp_path, [1900], algo="trpo", **hopper)  # 1752 ± 86
    write_seeds(tmp_path, [1645], algo="vpg", **hopper)  # 1779 ± 67
    table = paper.spread_table(load_series(tmp_path)[0])
    column = [row[table.header.index("Hopper-v4")] for row in table.rows]
    assert column == [
        "within (+1.0); below (-5.6)",
        "–",
        "above (+1.7); above (+1.7)",
        "below (-2.0); below (-2.0)",
    ]


@pytest.mark.parametrize("table", [paper.claims_table, paper.spread_table])
def test_two_variants_of_shsodm_are_refused(tmp_path, table):
    for settings in ({"radius": 0.1}, {"radius": 0.2}, {"algo": "trpo"}):
        write_seeds(tmp_path, [1], **settings)
    with pytest.raises(ValueError, match=r"radius=0\.1.*radius=0\.2"):
        table(load_series(tmp_path)[0])


def test_all_the_seeds_stand_beside_the_papers_five_whatever_their_number(tmp_path):
    cheetah = {"env": "HalfCheetah-v4", "ends": [10**6, 10**7]}
    write_seeds(tmp_path, [2000] * 5 + [800] * 4 + [2200] * 11, **cheetah)
    write_seeds(tmp_path, [900, 1100, 1600], algo="trpo", **cheetah)
    write_seeds(tmp_path, [900] * 10)
    rows = paper.seeds_table(load_series(tmp_path)[0]).rows
    assert [[str(cell).split(" (")[0] for cell in row[2:]] for row in rows] == [
        ["2000 ± 0", "20", "1870", "2120", "4 of 20"],
        ["1200 ± 361", "3", "1200", "1200", "1 of 3"],
        ["900 ± 0", "10", "900", "900", "–"],
    ]
