import re

import pytest

from shsodm_garage.errors import UserError
from shsodm_garage.report.series import load_series
from shsodm_garage.report.statistics import final_return, max_average_return
from tests.report.runs import summary, write_file, write_run

PLAIN = "steps,return,seconds\n0,-9,0\n500,1.5,2\n1000,20.25,5\n"


def monitor(episodes, started=1000.5, task="Hopper-v4"):
    rows = "".join(f"{value},{length},{time}\r\n" for value, length, time in episodes)
    return f'#{{"t_start": {started}, "env_id": "{task}"}}\nr,l,t\r\n{rows}'


def only_curve(root, **options):
    (series,), notes = load_series(root, **options)
    (curve,) = series.curves
    assert notes == []
    return list(curve.steps), list(curve.returns), list(curve.seconds)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "Return against steps\n\nSeconds;Timesteps;Mean reward\n2;500;1,5\n5;1.000;20,25",
        "time/total_timesteps,rollout/ep_rew_mean,time/time_elapsed\n1000,20.25,5\n500,1.5,2\n",
        "step,reward,seconds\n500,1,2\n500,2,2\n750,,3\n1000,20.25,5\n",
    ],
)
def test_a_plain_csv(tmp_path, text):
    write_file(tmp_path / "Hopper-v4/SAC/seed0.csv", text)
    assert only_curve(tmp_path) == ([500, 1000], [1.5, 20.25], [2, 5])


def test_the_copies_of_one_vector_run_are_joined_in_time(tmp_path):
    write_file(tmp_path / "a2c/0.monitor.csv", monitor([(1, 100, 1), (3, 300, 4)]))
    write_file(tmp_path / "a2c/1.monitor.csv", monitor([(2, 200, 1), (4, 400, 5)], started=1001.5))
    assert only_curve(tmp_path) == ([100, 300, 600, 1000], [1, 2, 3, 4], [1, 2, 4, 6])
    assert summary(tmp_path) == [("a2c", "?", 1000)]


def test_monitors_that_ran_in_turn_are_separate_runs(tmp_path):
    write_file(tmp_path / "ppo/0.monitor.csv", monitor([(1, 100, 9)]))
    write_file(tmp_path / "ppo/1.monitor.csv", monitor([(2, 100, 9)], started=2000))
    assert summary(tmp_path) == [("PPO, outside", "? ?", 100)]


def test_one_lucky_episode_is_not_the_maximum(tmp_path):
    episodes = [(500 if i == 7 else 0, 10, i) for i in range(1000)]
    write_file(tmp_path / "sac.monitor.csv", monitor(episodes))
    assert max_average_return(load_series(tmp_path)[0][0]).mean == 100


def test_logs_that_end_near_a_budget_share_it_and_others_do_not(tmp_path):
    for seed, end in enumerate([99_300, 100_352, 60_000]):
        write_file(tmp_path / f"Ant-v4/SAC/seed{seed}.csv", f"steps,return\n10,0\n{end},7\n")
    assert summary(tmp_path) == [
        ("SAC (steps=100k)", "0 1", 100_000),
        ("SAC (steps=60k)", "2", 60_000),
    ]
    assert final_return(load_series(tmp_path)[0][0]).mean == pytest.approx(7)


@pytest.mark.parametrize(
    ("path", "label", "seeds"),
    [
        ("Hopper-v4/rate-0.1/seed3.csv", "rate-0.1", "3"),
        ("Hopper-v4/TD3/seed_4/progress.csv", "TD3", "4"),
        ("TD3/Hopper-v4/1.csv", "TD3", "?"),
        ("Hopper-v4/td3_seed5.csv", "td3", "5"),
        ("Hopper-v4/batch_256.csv", "batch_256", "?"),
    ],
)
def test_a_path_names_the_curve(tmp_path, path, label, seeds):
    write_file(tmp_path / path, PLAIN)
    assert summary(tmp_path) == [(label, seeds, 1000)]


def test_a_file_that_names_no_task(tmp_path):
    write_run(tmp_path / "runs/a", [1], env="My task (factory)")
    file = write_file(tmp_path / "td3.csv", "seed,steps,return\n7,100,1\n8,100,2\n")
    assert "--curve TASK NAME" in load_series(tmp_path)[1][0]
    assert summary([tmp_path / "runs", file]) == [("SHSODM", "0", 100), ("td3", "7 8", 100)]
    series, notes = load_series(tmp_path, curves=[["Ant-v4", "Theirs", file]])
    assert (series[1].config.env, series[1].label, notes) == ("Ant-v4", "Theirs", [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n", "no header that names steps and return"),
        ("steps,return\n", "has no rows"),
        ("steps,return\n0.5,1\n", "line 2: steps cannot be 0.5"),
        ("steps,return\n1,1\n2,1\n1,3\n", "line 4: steps falls"),
        ("steps,return,reward\n1,1,2\n", "two different columns for return"),
        ("steps,return\n1,nan\n", "no finite return"),
    ],
)
def test_a_bad_file_fails_if_named_and_is_noted_if_found(tmp_path, text, message):
    write_run(tmp_path / "run", [1])
    file = write_file(tmp_path / "Hopper-v4/SAC/seed0.csv", text)
    with pytest.raises(UserError, match=re.escape(message)):
        load_series([tmp_path / "run", file])
    (note,) = load_series(tmp_path)[1]
    assert note.startswith("Left out Hopper-v4/SAC/seed0.csv")
