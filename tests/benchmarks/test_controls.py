import numpy as np
import pytest

from benchmarks.publish.controls import BINS, controls_table, steps_ratio
from shsodm_garage.report.pooling import load_series
from shsodm_garage.report.statistics import bootstrap
from tests.report.runs import write_run


def climb(epochs):
    """From 0 to 100 in that many epochs, and then level."""
    return [min(100, 100 * i / epochs) for i in range(BINS)]


def test_a_ratio_is_over_the_tasks_that_the_control_has_run(tmp_path):
    write_run(tmp_path / "ours", climb(4))
    write_run(tmp_path / "alone", climb(16), env="Walker2d-v4")
    write_run(tmp_path / "control", climb(16), hessian="zero")
    method, control = controls_table(load_series(tmp_path)[0]).rows
    assert method[1:3] == ["100, n=1", "100, n=1"]
    assert control[1] == method[3]  # Both are missing.
    # They reach 75 in the middle of their 4th and 13th epochs.
    assert float(control[3]) == pytest.approx(3.5 / 12.5, abs=0.005)


def test_runs_of_unequal_length_are_refused(tmp_path):
    write_run(tmp_path / "ours", climb(4))
    write_run(tmp_path / "control", climb(4)[:10], hessian="zero")
    with pytest.raises(ValueError, match="differ in length"):
        controls_table(load_series(tmp_path)[0])


def test_steps_ratio_is_the_geometric_mean_of_the_slowdowns():
    middles = np.arange(20) + 0.5
    slow = middles[:, None]
    assert steps_ratio(slow, 2 * slow, slow, 8 * slow) == pytest.approx(4)
    found = bootstrap(steps_ratio, slow * [1, 3], slow * [2, 2])  # Resamples have slope 1, 2 or 3.
    assert found == pytest.approx([1, 2 / 3, 2])
