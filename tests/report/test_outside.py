import re
import tracemalloc

import numpy as np
import pytest

from shsodm_garage.errors import UserError
from shsodm_garage.report.notes import notes_on
from shsodm_garage.report.pooling import load_series
from tests.report.runs import summary, write_file, write_run

PLAIN = "steps,return,seconds\n0,-9,0\n500,1.5,2\n1000,20.25,5\n"


def monitor(episodes, started=1000.5, task="Hopper-v4"):
    rows = "".join(f"{value},{length},{time}\r\n" for value, length, time in episodes)
    return f'#{{"t_start": {started}, "env_id": "{task}"}}\nr,l,t\r\n{rows}'


def only_curve(root, **options):
    (series,), notes = load_series(root, **options)
    (curve,) = series.curves
    assert notes == []
    return list(curve.steps), list(curve.values), list(curve.axes["seconds"])


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "Return against steps\n\nSeconds;Timesteps;Mean reward\n2;500;1,5\n5;1.000;20,25",
        "time/total_timesteps,rollout/ep_rew_mean,time/time_elapsed\n1000,20.25,5\n500,1.5,2\n",
        "step,reward,seconds\n500,1,2\n500,2,2\n750,,3\n1000,20.25,5\n",
        "step,reward,seconds,fell\n500,1,2,True\n500,2,2,True\n750,,3,False\n1000,20.25,5,False\n",
    ],
)
def test_a_plain_csv(tmp_path, text):
    write_file(tmp_path / "Hopper-v4/SAC/seed0.csv", text)
    assert only_curve(tmp_path) == ([500, 1000], [1.5, 20.25], [2, 5])


@pytest.mark.parametrize("name", ["a2c/{}.monitor.csv", "a2c/env_{}.monitor.csv"])
def test_the_copies_of_one_vector_run_are_joined_in_time(tmp_path, name):
    write_file(tmp_path / name.format(4), monitor([(1, 100, 1), (3, 300, 4)]))
    write_file(tmp_path / name.format(5), monitor([(2, 200, 1), (4, 400, 5)], started=1001.5))
    assert only_curve(tmp_path) == ([100, 300, 600, 1000], [1, 2, 3, 4], [1, 2, 4, 6])
    assert summary(tmp_path) == [("a2c", "?", 1000)]


def test_each_path_is_one_seed_whatever_its_clocks_and_returns(tmp_path):
    files = [write_file(tmp_path / f"{i}.monitor.csv", monitor([(1, 100, 9)])) for i in (0, 1)]
    assert summary([], curves=[["Hopper-v4", "ppo", *files]]) == [("PPO, outside", "? ?", 100)]
    files[1].write_text(monitor([(1, 100, 9)], started=9000))
    assert summary([], curves=[["Hopper-v4", "ppo", tmp_path]]) == [("PPO, outside", "?", 200)]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["train.monitor.csv", "eval.monitor.csv"], "must be one seed"),
        (["seed0.monitor.csv", "seed1.monitor.csv"], "must be one seed"),
        (["a.csv", "b.csv"], "must be one seed"),
        (["seed0/monitor.csv", "seed1/monitor.csv"], "no log directly in it"),
    ],
)
def test_a_path_with_several_runs_is_refused(tmp_path, names, message):
    for name in names:
        write_file(tmp_path / name, monitor([(1, 100, 9)]) if "monitor" in name else PLAIN)
    with pytest.raises(UserError, match=message):
        load_series([], curves=[["Hopper-v4", "SAC", tmp_path]])


@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize(
    ("log", "others"),
    [
        (".monitor.csv", {}),
        ("monitor.csv", {"config.yaml": "gamma: 0.98"}),
        ("monitor.csv", {"config.yaml": "env: Hopper-v4", "../config.yaml": "["}),
        ("monitor.csv", {"actions.csv": "a,b\n1,2\n", "._monitor.csv": "\0"}),
    ],
)
def test_a_seed_is_found_whatever_lies_beside_it(tmp_path, log, others, is_named):
    seeds = [tmp_path / f"Hopper-v4/SAC/seed{i}" for i in (0, 1)]
    write_file(seeds[0] / "monitor.csv", monitor([(1, 100, 9)]))
    for name, text in {log: monitor([(5, 100, 9)]), **others}.items():
        write_file(seeds[1] / name, text)
    options = {"curves": [["Hopper-v4", "SAC", *seeds]]} if is_named else {}
    assert finals([] if is_named else tmp_path, **options) == {"SAC": [1, 5]}


def test_an_evaluations_monitor_is_no_training_run(tmp_path):
    write_file(tmp_path / "sac/monitor.csv", monitor([(1, 100, 1), (3, 100, 2)]))
    write_file(tmp_path / "sac/eval/monitor.csv", monitor([(9, 5, 1), (7, 5, 2)]))
    np.savez(tmp_path / "sac/eval/evaluations.npz", timesteps=[200], results=[[9, 7]])
    assert finals(tmp_path) == {"sac": [3]}
    assert "sac/eval" in load_series(tmp_path)[1][0]
    (series,), _ = load_series([], curves=[["Hopper-v4", "SAC", tmp_path / "sac"]])
    assert (series.end, *series.final_returns()) == (200, 3)
    assert "not read: eval/evaluations.npz" in " ".join(notes_on([series]))
    alone = [["Hopper-v4", "SAC", tmp_path / "sac/eval"]]
    assert finals([], curves=alone) == {"SAC, deterministic return": [8]}


@pytest.mark.parametrize(
    ("column", "training", "deterministic"),
    [
        ("Policy/KL", {"A": [7]}, {"A, training return": [7]}),
        ("Average/TrainAverageReturn", {"A": [2]}, {"A": [7]}),
        ("QFunction/AverageQ", *[{"A, unknown kind of return": [7]}] * 2),
    ],
)
def test_what_garage_logs_as_its_evaluation(tmp_path, column, training, deterministic):
    text = f"TotalEnvSteps,Evaluation/AverageReturn,{column}\n100,5,1\n200,7,2\n"
    curves = [["Hopper-v4", "A", write_file(tmp_path / "progress.csv", text)]]
    assert finals([], curves=curves) == training
    assert finals([], curves=curves, y="deterministic") == deterministic


@pytest.mark.parametrize("restart", ["", monitor([], started=5000)])
def test_a_monitor_that_resumed_runs_appended_to(tmp_path, restart):
    again = "".join(f"{i},100,{i}\n" for i in range(1, 5))
    write_file(tmp_path / "sac/monitor.csv", monitor([]) + restart.join([again] * 3))
    assert only_curve(tmp_path) == ([*range(100, 1300, 100)], [1, 2, 3, 4] * 3, [*range(1, 13)])


SB3 = "rollout/ep_rew_mean,eval/mean_reward,time/total_timesteps\n1,,100\n,8,200\n2,,200\n"


def zoo_run(folder, value, files=("monitor", "progress", "evaluations")):
    folder.mkdir(parents=True)
    if "monitor" in files:
        write_file(folder / "0.monitor.csv", monitor([(0, 100, 1), (value, 100, 2)]))
    if "progress" in files:
        write_file(folder / "progress.csv", SB3)
    if "evaluations" in files:
        np.savez(folder / "evaluations.npz", timesteps=[100, 200], results=[[0, 0], [7, 9]])


def finals(root, **options):
    return {s.label: list(s.final_returns()) for s in load_series(root, **options)[0]}


def test_each_of_the_zoos_folders_is_one_seed_of_its_method(tmp_path):
    for method, number, value in [("sac", 1, 3), ("sac", 2, 4), ("td3", 1, 5)]:
        zoo_run(tmp_path / f"logs/{method}/Hopper-v4_{number}", value)
    assert finals(tmp_path) == {"sac": [3, 4], "td3": [5]}
    assert finals(tmp_path / "logs/td3", y="deterministic") == {"td3": [8]}


@pytest.mark.parametrize(
    ("files", "y", "row"),
    [
        (["progress", "evaluations"], "training", {"SAC, mean of the last 100 episodes": [2]}),
        (["evaluations"], "training", {"SAC, deterministic return": [8]}),
        (["monitor", "progress"], "deterministic", {"SAC": [8]}),
        (["monitor"], "deterministic", {"SAC, training return": [3]}),
    ],
)
def test_another_kind_of_return_is_marked(tmp_path, files, y, row):
    zoo_run(tmp_path / "run", 3, files)
    curves = [["Hopper-v4", "SAC", tmp_path / "run"]]
    assert finals([], y=y, curves=curves) == finals([], y=y, curves=curves, rows=[*row]) == row


def test_tensorboards_download_is_read_and_its_kind_is_not_guessed(tmp_path):
    file = write_file(tmp_path / "SAC_1.csv", "Wall time,Step,Value\n1.7e9,100,1\n1.8e9,200,9\n")
    assert finals([], curves=[["Hopper-v4", "SAC", file]]) == {"SAC, unknown kind of return": [9]}


def test_a_pickled_archive_is_refused(tmp_path):
    np.savez(tmp_path / "evaluations.npz", timesteps=[1], results=np.array([{}]))
    with pytest.raises(UserError, match=r"cannot be read as SB3's evaluations\.npz"):
        load_series([], curves=[["Hopper-v4", "SAC", tmp_path]])


def test_a_monitor_of_another_task_is_refused(tmp_path):
    write_run(tmp_path / "run", [1])
    write_file(tmp_path / "Hopper-v4/SAC/seed0/monitor.csv", monitor([(1, 9, 9)], task="Ant-v4"))
    assert "a monitor of Ant-v4, not of Hopper-v4" in load_series(tmp_path)[1][0]
    with pytest.raises(UserError, match="a monitor of Ant-v4, not of Walker2d-v4"):
        load_series([], curves=[["Walker2d-v4", "SAC", tmp_path / "Hopper-v4/SAC/seed0"]])


def test_a_changed_task_beside_another_librarys_run_is_noted(tmp_path):
    write_run(tmp_path / "run", [1])
    write_file(tmp_path / "sac/monitor.csv", monitor([(1, 100, 9)]))
    assert "set its horizon. Check that these did too: sac" in next(
        notes_on(load_series(tmp_path)[0])
    )


@pytest.mark.parametrize("path", ["Hopper-v4/td3.csv", "Hopper-v4/logs/td3.csv", "a/b/seed0.csv"])
def test_no_other_path_is_guessed_from(tmp_path, path):
    write_run(tmp_path / "run", [1])
    write_file(tmp_path / path, PLAIN)
    assert load_series(tmp_path)[1][0].endswith(f"--curve TASK NAME {path}")


def test_an_unrelated_file_is_not_read_whole(tmp_path):
    write_run(tmp_path / "run", [1])
    load_series(tmp_path)
    (tmp_path / "data.csv").write_bytes(b"a,b,c\n" + b"1.25,2.5,3\n" * 500_000)
    tracemalloc.start()
    notes = load_series(tmp_path)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert notes == []
    assert peak < 2e6


def test_one_lucky_episode_is_not_the_maximum(tmp_path):
    episodes = [(500 if i == 7 else 0, 10, i) for i in range(1000)]
    write_file(tmp_path / "sac/monitor.csv", monitor(episodes))
    assert load_series(tmp_path)[0][0].max_returns().mean() == 100


def test_a_row_has_the_steps_that_all_its_seeds_reached(tmp_path):
    for seed, end in enumerate([99_300, 100_352]):
        write_file(tmp_path / f"Ant-v4/SAC/seed{seed}.csv", f"steps,return\n10,7\n{end},7\n")
    assert summary(tmp_path) == [("SAC", "0 1", 99_300)]
    assert "it ends at 99,300 of 100,352 steps" in next(notes_on(load_series(tmp_path)[0]))


def test_a_method_in_two_trees_is_not_pooled(tmp_path):
    for seed, tree in enumerate(["new", "old"]):
        write_file(tmp_path / f"{tree}/Ant-v4/SAC/seed{seed}.csv", PLAIN)
    assert summary(tmp_path) == [("SAC (new)", "0", 1000), ("SAC (old)", "1", 1000)]


@pytest.mark.parametrize(
    ("path", "label", "seeds"),
    [
        ("Hopper-v4/rate-0.1/seed3.csv", "rate-0.1", "3"),
        ("Hopper-v4/TD3/seed_4/progress.csv", "TD3", "4"),
        ("td3/Hopper-v4_1/progress.csv", "td3", "?"),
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
    assert (series[0].task, series[0].label, notes) == ("Ant-v4", "Theirs", [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n", "no header that names steps and return"),
        ("steps,return\n", "has no rows"),
        ("steps,return\n0.5,1\n", "line 2: steps cannot be 0.5"),
        ("steps,return\n1,1\n2,1\n1,3\n", "line 4: steps falls"),
        ("steps,return,reward\n1,1,2\n", "two different columns for return"),
        ("steps,return\n200,1\n200,2\n200,3\n", "episode lengths"),
        ("steps,lr,return\n1,3,1\n1,4,9\n2,3,1\n2,4,9\n", "line 3: steps repeats"),
        ("steps,Algorithm,return\n1,SAC,1\n2,PPO,9\n", "several values of Algorithm"),
        ("seed,algo,steps,return\n0,SAC,1,1\n1,PPO,1,9\n", "several values of algo"),
        ("seed,who,steps,return\n0,A,1,1\n0,A,2,1\n1,B,1,9\n1,B,2,9\n", "several values of who"),
        ("phase,steps,return\nfit,1,1\ntest,2,9\nfit,3,1\ntest,4,9\n", "several values of phase"),
        (monitor([(1, 5, t) for t in (4, 2, 5, 1, 6, 3)]), "sort it by t"),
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
