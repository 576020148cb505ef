from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
from garage import EpisodeBatch

import shsodm_garage
from benchmarks.rl.setups import CHANGES, race, train_with, use_old_masses
from shsodm_garage.envs import GymnasiumEnv

SMALL = {"seed": 100, "batch_size": 300, "horizon": 50}


def first_returns(*changes):
    return [mean for _, mean in islice(train_with("Hopper-v4", "vpg", changes, **SMALL), 2)]


def test_the_old_masses_are_those_that_mujoco_py_reports():
    env = GymnasiumEnv("Hopper-v4")
    env.apply(use_old_masses)
    expected = [0, 3.53429174, 3.92699082, 2.71433605, 5.0893801]
    np.testing.assert_allclose(env.task.unwrapped.model.body_mass, expected, rtol=1e-8)


def test_a_set_up_with_no_change_is_a_run_of_the_preset(tmp_path):
    log = []

    def keep(row):
        log.append(row["Evaluation/AverageReturn"])
        return len(log) < 2

    shsodm_garage.train(
        "Hopper-v4", algo="vpg", preset="paper", out=tmp_path, callback=keep, **SMALL
    )
    np.testing.assert_allclose(first_returns(), log, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:garage's normalize")
@pytest.mark.parametrize("change", CHANGES)
def test_each_change_reaches_the_episodes(change):
    assert first_returns(change)[-1] != pytest.approx(first_returns()[-1], rel=1e-6)


def test_a_race_loses_the_episodes_that_are_still_going(monkeypatch):
    monkeypatch.setattr(EpisodeBatch, "concatenate", lambda *kept: [e.lengths[0] for e in kept])
    supply = (SimpleNamespace(lengths=[n]) for n in (9, 2, 4, 3, 8, 1, 7))
    # They end at 9, 2 and 4; then at 2 + 3, 4 + 8 and 5 + 1.
    assert race(supply, workers=3, budget=10) == [2, 4, 3, 1]
