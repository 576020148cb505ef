import re
from types import SimpleNamespace

import pytest

from shsodm_garage.errors import UserError
from shsodm_garage.report.notes import notes_on
from shsodm_garage.report.pooling import load_series
from shsodm_garage.report.sections import by_section
from shsodm_garage.store.folder import RunFolder
from tests.report.runs import summary, write_file, write_run


def test_runs_pool_only_if_their_settings_agree(tmp_path):
    write_run(tmp_path / "a", [1, 2], seed=0, radius=0.1)
    write_run(tmp_path / "b", [1, 2], seed=1, radius=0.1, workers=2)
    write_run(tmp_path / "c", [1, 2], seed=2, radius=0.2)
    write_run(tmp_path / "d copy", [1, 2], seed=0, radius=0.1)
    write_run(tmp_path / "e begun", [1], seed=3, radius=0.1, steps=200)
    write_run(tmp_path / "f damaged", ["x"], seed=4)
    series, notes = load_series(tmp_path)
    assert [(s.label, s.seeds) for s in series] == [
        ("SHSODM (radius=0.1)", "0 1"),
        ("SHSODM (radius=0.2)", "2"),
    ]
    assert sorted(note.split()[2] for note in notes) == ["d", "e", "f"]


@pytest.fixture
def budgets(tmp_path):
    write_run(tmp_path / "full/0", [1, 2, 30], seed=0)
    write_run(tmp_path / "full/1", [1, 4, 50], seed=1)
    write_run(tmp_path / "short/2", [1, 6], seed=2)
    return tmp_path


def test_a_short_run_never_cuts_a_finished_one(budgets):
    long, short = load_series(budgets)[0]
    assert (long.label, long.max_returns().mean()) == ("SHSODM (steps=300)", 40)
    assert (short.label, short.max_returns().mean()) == ("SHSODM (steps=200)", 6)


@pytest.mark.parametrize("budget", [200, "2e2", "0.2k", "shortest"])
def test_a_common_budget_pools_them(budgets, budget):
    (series,), notes = load_series(budgets, budget=budget)
    assert (series.seeds, series.max_returns().mean(), notes) == ("0 1 2", 4, [])


def test_a_run_short_of_the_budget_is_left_out(budgets):
    series, notes = load_series(budgets, budget=250)
    assert [(s.seeds, s.end) for s in series] == [("0 1", 250)]
    assert notes == ["Left out short/2: measured from 100 to 200 steps, not at 250"]


def test_several_folders_count_a_run_once(budgets):
    assert load_series([budgets / "full", budgets, budgets / "short"])[1] == []
    assert summary([budgets / "full", budgets / "short"]) == summary(budgets)


def test_unfinished_runs_alone_are_shown_as_such(tmp_path):
    write_run(tmp_path / "a", [1, 2], steps=900)
    write_run(tmp_path / "b", [1], steps=900, seed=1)
    assert "ends at 100 of 900 steps" in next(notes_on(load_series(tmp_path)[0]))


def test_a_run_that_ends_without_returns_still_counts(tmp_path):
    write_run(tmp_path / "a", [10, 90, 90])
    write_run(tmp_path / "b", ["nan", 10, "nan"], seed=1)
    series, notes = load_series(tmp_path)
    assert (series[0].final_returns().mean(), notes) == (pytest.approx(50), [])
    assert any(note.startswith("b: 2 of 3 epochs") for note in notes_on(series))


def test_edited_launchers_stay_apart(tmp_path):
    wider = "policy.parameters.weight is array (8, 11) #{0}1, not array (4, 11) #{0}2".format
    heavier = "env.model is array (9,) #{}, not array (9,) #00".format
    for seed, edits in enumerate([[], [wider("a")], [wider("b")], [heavier(1)], [heavier(2)]]):
        write_run(tmp_path / str(seed), [1], seed=seed)
        RunFolder(tmp_path / str(seed)).update_record(edited=edits)
    assert [row[:2] for row in summary(tmp_path)] == [
        ("SHSODM", "0"),
        ("SHSODM (edited)", "3"),
        ("SHSODM (edited, variant 2)", "4"),
        ("SHSODM (edited, variant 3)", "1 2"),
    ]
    assert sum("(8, 11), not" in note for note in notes_on(load_series(tmp_path)[0])) == 1


def test_runs_from_factories_pool_only_if_their_tasks_agree(tmp_path):
    for seed, g in enumerate(["2.0", "2.0", "30.0", None, None]):
        write_run(tmp_path / str(seed), [1], env="Pendulum-v1 (factory)", seed=seed)
        if g:
            RunFolder(tmp_path / str(seed)).update_record(task={"g": g, "m": "1.0"})
    assert {row[:2] for row in summary(tmp_path)} == {
        ("SHSODM (task.g=2.0)", "0 1"),
        ("SHSODM (task.g=30.0)", "2"),
        ("SHSODM", "3 4"),
    }
    assert sum("they are unknown" in note for note in notes_on(load_series(tmp_path)[0])) == 1
    assert summary(tmp_path, rows=["SHSODM (task.g=30.0)"]) == [("SHSODM", "2", 100)]


def test_a_wrapper_is_named_once_and_its_arguments_where_they_differ(tmp_path):
    def labels(*tasks):
        for algo, task in zip(("shsodm", "trpo"), tasks, strict=True):
            RunFolder(tmp_path / algo).update_record(task=task)
        return [row[0] for row in summary(tmp_path)]

    for algo in ("shsodm", "trpo"):
        write_run(tmp_path / algo, [1], env="Pendulum-v1 (factory)", algo=algo)
    bare, clipped = {"wrappers": ""}, {"wrappers": "Clip", "Clip.low": "-1"}
    assert labels(bare, clipped) == ["SHSODM (task.wrappers=)", "TRPO (task.wrappers=Clip)"]
    assert labels(clipped | {"Clip.low": "0"}, clipped) == [
        "SHSODM (task.Clip.low=0)",
        "TRPO (task.Clip.low=-1)",
    ]


@pytest.mark.parametrize(
    ("change", "labels"),
    [
        ({"horizon": 50}, ["Ours", "TRPO (horizon=50)"]),
        ({"wrappers": ["Flip"]}, ["Ours", "TRPO (wrappers=['Flip'])"]),
        ({"env_kwargs": {"a": 1}}, ["Ours", "TRPO (env_kwargs={'a': 1})"]),
    ],
)
def test_methods_on_other_forms_of_a_task_are_labelled(tmp_path, change, labels):
    write_run(tmp_path / "a", [1])
    write_run(tmp_path / "b", [1], algo="trpo", **change)
    series = load_series(tmp_path, rows=["shsodm as Ours", "trpo"])[0]
    assert [s.label for s in series] == labels
    assert f"in the task itself: {next(iter(change))}" in next(notes_on(series))


def test_the_control_is_credited_with_no_products(tmp_path):
    for hessian in ("step", "zero"):
        write_run(tmp_path / hessian, [1], log={"Solver/Products": 1}, hessian=hessian)
    assert [[*s.update_cost()] for s in load_series(tmp_path)[0]] == [[0.5, 1], [0.5, 0]]
    assert summary(tmp_path / "zero")[0][0] == "SHSODM (hessian=zero)"


def test_a_critics_epoch_is_shared_among_its_updates(tmp_path):
    write_run(tmp_path / "a", [1, 2], [5100, 10_000], preset="critic", round_steps=1000)
    assert load_series(tmp_path)[0][0].update_cost()[0] == pytest.approx(0.1)


def test_each_preset_has_a_section_with_other_libraries_beside_it(tmp_path):
    write_run(tmp_path / "full", [1, 2])
    write_run(tmp_path / "short", [1], radius=0.5)
    write_run(tmp_path / "tuned", [1] * 30, preset="tuned")
    write_file(tmp_path / "Hopper-v4/SAC/seed0.csv", "steps,return\n300,1\n")
    found = by_section(load_series(tmp_path)[0])
    assert {name: [s.end for s in found[name]] for name in found} == {
        "paper": [200, 100, 300],
        "tuned": [3000, 300],
    }


def test_where_many_settings_vary_a_label_has_enough_and_a_note_has_the_rest(tmp_path):
    for env, radius in {"Hopper-v4": 0.3, "Ant-v4": 0.4}.items():
        write_run(tmp_path / env / "a", [1], env=env, hessian="phi")
        write_run(tmp_path / env / "b", [1], env=env, hessian="zero")
        write_run(tmp_path / env / "c", [1], env=env, hessian="causal", radius=radius, trace=0.5)
    series = load_series(tmp_path)[0]
    assert {s.label for s in series} == {f"SHSODM (hessian={x})" for x in ("phi", "zero", "causal")}
    assert "causal) also departs from its preset in radius, trace" in next(notes_on(series))


@pytest.fixture
def rules(tmp_path, monkeypatch):
    """Runs of researchers' own step rules, whose modules are nowhere."""
    read = RunFolder.read_config

    def read_config(folder):
        config = read(folder)
        algo, beta = folder.path.name.replace("@", ":").split("+")
        settings = config.learning_settings() | {"algo": algo, "beta": float(beta)}
        return SimpleNamespace(
            **config.model_dump() | {"algo": algo}, learning_settings=settings.copy
        )

    monkeypatch.setattr(RunFolder, "read_config", read_config)
    return lambda *names: [write_run(tmp_path / name, [1]) for name in names]


def test_a_researchers_rule_is_named_by_its_class_and_chosen_by_its_fields(tmp_path, rules):
    rules("mine@HeavyBall+0", "mine@HeavyBall+0.5")
    labels = ["HeavyBall (beta=0.0)", "HeavyBall (beta=0.5)"]
    assert [row[0] for row in summary(tmp_path)] == labels
    assert not [note for note in notes_on(load_series(tmp_path)[0]) if "departs" in note]
    for row in (labels[1], "heavyball beta=0.5", "mine:HeavyBall beta=.5"):
        (series,), _ = load_series(tmp_path, rows=[row])
        assert (series.label, series.first.options["beta"]) == ("HeavyBall", 0.5)


def test_a_rule_that_shares_its_name_has_its_module(tmp_path, rules):
    rules("a@Step+0", "b@Step+0", "a@TRPO+0")
    assert [row[0] for row in summary(tmp_path)] == ["a:Step", "a:TRPO", "b:Step"]
    assert [s.first.method for s in load_series(tmp_path, rows=["b:Step"])[0]] == ["b:Step"]


@pytest.fixture
def methods(tmp_path):
    write_run(tmp_path / "a", [1], hessian="step", hidden_sizes=[8, 8])
    write_run(tmp_path / "b", [1], hessian="zero", seed=1)
    write_run(tmp_path / "c", [1], algo="trpo", seed=2)
    write_run(tmp_path / "d", [1], algo="trpo", preset="tuned", seed=3)
    write_run(tmp_path / "e", [1], algo="vpg", env="Ant-v4", seed=4)
    return tmp_path


def test_rows_are_chosen_named_and_ordered(methods):
    rows = ["TRPO", "shsodm as Ours", "shsodm hessian=zero as Control"]
    assert [row[:2] for row in summary(methods, rows=rows)] == [
        ("TRPO (preset=paper, horizon=500)", "2"),
        ("TRPO (preset=tuned, horizon=None)", "3"),
        ("Ours (horizon=500)", "0"),
        ("Control (horizon=500)", "1"),
    ]
    assert load_series(methods, rows=rows)[1] == ["Left out 1 of 5 runs: not chosen"]
    assert summary(methods, envs=["Ant-v4"]) == [("VPG", "4", 100)]


def test_one_method_may_have_other_keys_under_another_preset(tmp_path):
    write_run(tmp_path / "a", [1], preset="critic")
    write_run(tmp_path / "b", [1], preset="critic", hessian="zero")
    write_run(tmp_path / "c", [1], preset="tuned")
    assert [row[0] for row in summary(tmp_path, rows=["shsodm"])] == [
        "SHSODM (preset=critic, hessian=critic)",
        "SHSODM (preset=tuned, hessian=step)",
        "SHSODM (preset=critic, hessian=zero)",
    ]
    assert len(summary(tmp_path, rows=["replay_size=5e5"])) == 2


def test_a_label_chooses_its_own_row(methods):
    for label, seeds, _ in summary(methods)[:2]:
        assert [row[1] for row in summary(methods, rows=[label])] == [seeds]


def test_folders_tell_apart_runs_with_the_same_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_run(tmp_path / "old/a", [1])
    write_run(tmp_path / "new/a", [2])
    rows = ["folder=old as Before", "folder=new as After"]
    assert summary(tmp_path, rows=rows) == [("Before", "0", 100), ("After", "0", 100)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": ["ppo"]}, "the methods: shsodm, trpo, vpg"),
        ({"rows": ["shsodm hesian=zero"]}, "did you mean hessian"),
        ({"envs": ["Hoper-v4"]}, "did you mean Hopper-v4"),
        ({"budget": "1,5"}, "a number of steps"),
        ({"budget": 1e6}, "to 100 steps, not at 1,000,000"),
    ],
)
def test_a_choice_that_fits_nothing_is_an_error(methods, options, message):
    with pytest.raises(UserError, match=re.escape(message)):
        load_series(methods, **options)
