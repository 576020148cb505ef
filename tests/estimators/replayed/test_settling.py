import pytest

from shsodm_garage.estimators.replayed.settling import stage


@pytest.mark.parametrize(
    ("steps", "scale", "horizon"),
    [(0, 1, 100), (100, 1, 100), (200, 0.3**0.5, 200), (300, 0.3, 400), (10**9, 0.3, 400)],
)
def test_the_scale_falls_and_the_horizon_grows_after_the_first_third(steps, scale, horizon):
    assert stage(steps, 300, 1 - 1 / 400) == pytest.approx((scale, 1 - 1 / horizon))


@pytest.mark.parametrize("steps", [0, 200, 1000])
def test_a_short_horizon_is_kept_throughout(steps):
    assert stage(steps, 300, 0.9).discount == pytest.approx(0.9)


@pytest.mark.parametrize("steps", [0, 1000])
def test_no_settling_keeps_the_settings_as_given(steps):
    assert stage(steps, 0, 0.999) == (1, 0.999)
