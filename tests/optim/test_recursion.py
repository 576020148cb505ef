import pytest

from shsodm_garage.optim import BatchSchedule


def test_schedule_follows_theorem_4_2():
    schedule = BatchSchedule(period=3, floor=1, cap=10**9, alpha=1.0, scale=2.0)
    assert schedule.size(0, 9.9) == 2
    assert schedule.size(3, 9.9) == 2 * 4**4
    assert schedule.size(5, 0.5) == 0.5**2 * 3 * 2 * 4**4
    assert BatchSchedule(3, 1, 10**9, alpha=1.25).size(3, 0) == 4**8


def test_schedule_keeps_to_floor_and_cap():
    schedule = BatchSchedule(period=3, floor=10, cap=100, alpha=1.4999)
    assert [schedule.size(k, 1e-9) for k in (0, 1, 3, 4, 3000)] == [10, 10, 100, 10, 100]
    assert schedule.size(4, 1e3) == 100


@pytest.mark.parametrize(("options", "message"), [({"alpha": 1.5}, "alpha"), ({"floor": 9}, "cap")])
def test_bad_schedule(options, message):
    with pytest.raises(ValueError, match=message):
        BatchSchedule(**{"period": 2, "floor": 1, "cap": 5, **options})
