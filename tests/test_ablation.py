import numpy as np
import pytest

from benchmarks import ablation
from shsodm_garage.report.series import load_series
from tests.report.test_report import write_run

MIDDLES = np.arange(20) + 0.5


def test_probe_ratio_is_the_geometric_mean_of_the_slowdowns():
    slow, fast = np.array([MIDDLES, MIDDLES]), np.array([2 * MIDDLES, 2 * MIDDLES])
    assert ablation.probe_ratio([slow], [fast]) == pytest.approx([2, 2, 2])
    assert ablation.probe_ratio([slow, slow], [fast, 4 * fast]) == pytest.approx([4, 4, 4])


def test_probe_ratio_resamples_the_seeds():
    """Resamples of slopes 1 and 3 have slope 1, 2 or 3."""
    ours, theirs = np.array([MIDDLES, 3 * MIDDLES]), np.array([2 * MIDDLES])
    assert ablation.probe_ratio([ours], [theirs]) == pytest.approx([1, 2 / 3, 2])


def test_table_finds_each_variant_and_cuts_longer_runs(tmp_path):
    ends = [ablation.STEPS // 2, ablation.STEPS, 2 * ablation.STEPS]
    for cell in ablation.cells(tmp_path, [0]):
        settings = cell.config.model_dump(exclude={"steps"})
        final = 20 if settings["hessian"] == "zero" else 30
        write_run(cell.folder.path, [10, final, 999], ends, **settings)
    rows = ablation.ablation_table(load_series(tmp_path)[0]).rows
    assert [row[1] for row in rows[:3]] == ["30, n=1", "20, n=1", "30, n=1"]
    assert rows[2][-1] == "1.00 (1.00 to 1.00)"
