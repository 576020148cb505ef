import pytest

from shsodm_garage.estimators.critic.exploration import std_bounds
from shsodm_garage.estimators.critic.settling import stage


@pytest.mark.parametrize(
    ("steps", "scale", "horizon"),
    [(0, 1, 100), (100, 1, 100), (200, 0.3**0.5, 200), (300, 0.3, 400)],
)
def test_the_pace_and_noise_fall_and_the_horizon_grows_after_the_first_third(steps, scale, horizon):
    expected = 1 - 1 / horizon, scale, scale, 1, 1, 1
    assert stage(steps, 300, 1 - 1 / 400) == pytest.approx(expected)


@pytest.mark.parametrize(("steps", "done"), [(375, 0.5), (450, 1), (10**9, 1)])
def test_polishing_takes_half_as_long_again(steps, done):
    expected = 0.996, 0.3 * 0.3**done, 0.3, 3**-done, 0.1**done, 0.6**done
    assert stage(steps, 300, 0.996) == pytest.approx(expected)


@pytest.mark.parametrize("steps", [0, 200, 1000])
def test_a_short_horizon_is_kept_throughout(steps):
    assert stage(steps, 300, 0.9).discount == pytest.approx(0.9)


@pytest.mark.parametrize("steps", [0, 1000])
def test_no_settling_keeps_the_settings_as_given(steps):
    assert stage(steps, 0, 0.999) == (0.999, 1, 1, 1, 1, 1)


def test_a_lowered_ceiling_takes_the_floor_down_with_it():
    assert std_bounds(10**6, 1000, 0.6) == pytest.approx((0.05, 0.12))
    assert std_bounds(10**6, 1, 0.6) == pytest.approx((0.12, 0.12))
