import csv
import pkgutil
import re
import shlex

import pytest

from benchmarks.publish.pages import PAGES, refreshed, runs
from shsodm_garage.cli import main
from shsodm_garage.report.data.curve import grouped
from shsodm_garage.settings.config import KEYS
from shsodm_garage.settings.resolve import resolve
from shsodm_garage.store.folder import RunFolder
from tests.helpers import ROOT, results, start


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_match_the_data_and_links_resolve(page):
    text = page.read_text(encoding="utf-8")
    assert text == refreshed(page), "run `make docs`"
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_a_table_can_cut_its_runs_short():
    assert {series.end for series in runs("tuned+tuned/other@1e6")} == {500_000, 1_000_000}


SUITE = {"horizon": 500, "wrappers": [{"RepeatAction": {"num_repeats": 2}}]}


@pytest.mark.parametrize("name", ["paper", "tuned", "tuned/other", "critic", "critic/other"])
def test_published_runs_have_the_settings_that_ship(name):
    preset = name.partition("/")[0]
    curves = [curve for series in runs(name) for curve in series.curves]
    for method in grouped(curves, lambda curve: curve.path.parent).values():  # Of any length.
        assert sorted(curve.seed for curve in method) == list(range(len(method)))
    for series in runs(name):
        if series.first.options.get("hessian") == "trajectory":
            continue  # The method as printed has settings of its own.
        ran = RunFolder(series.first.path).read_config()
        control = {"hessian": "zero"} if series.first.is_control else {}
        task = SUITE if "dm_control" in ran.env else {}
        shipped = resolve(
            env=ran.env, algo=ran.algo, preset=preset, seed=ran.seed, **control, **task
        )
        assert ran.learning_settings() == shipped.learning_settings()


RESTORE = """
@wrap_experiment(archive_launch_repo=False)
def again(ctxt):
    trainer = Trainer(ctxt)
    trainer.restore("data/local/experiment/hopper")
    trainer.resume(n_epochs=2)

again()
"""


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/guide/python.md"])
def test_a_page_opens_with_a_call_that_trains(tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(examples(page)[0].replace("steps=3e5", "steps=1, batch_size=250, warmup_steps=0"), names)
    assert results(names["run"].path)[0]["Step/Accepted"] == "1"


def test_the_garage_script_trains_and_can_be_restored(tmp_path):
    example = examples("docs/guide/python.md")[-1].replace("10_000", "500")
    (tmp_path / "example.py").write_text(example.replace("n_epochs=1000", "n_epochs=1") + RESTORE)
    process = start("example.py", cwd=tmp_path)
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 0, output
    assert len(re.findall(r"Step/Accepted +1\n", output)) == 2


def test_every_key_is_documented():
    text = (ROOT / "docs/reference/settings.md").read_text("utf-8")
    assert {key for key in KEYS if f"`{key}`" not in text} == set()


@pytest.mark.parametrize(("page", "least"), [("paper", 11), ("critic", 5)])
def test_a_methods_map_names_real_functions(page, least):
    text = (ROOT / f"docs/method/{page}.md").read_text("utf-8")
    names = re.findall(r"`((?:algos|estimators|optim|report)\.[\w.]+)`", text)
    assert len(names) >= least
    assert all(callable(pkgutil.resolve_name(f"shsodm_garage.{name}")) for name in names)


def test_the_site_builds_with_no_broken_link(tmp_path):
    process = start("-m", "mkdocs", "build", "--site-dir", tmp_path, cwd=ROOT)
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 0, output
    assert "Train one policy." in (tmp_path / "reference/api/index.html").read_text("utf-8")


def recipe(number, *changes):
    code = examples("docs/guide/recipes.md")[number]
    for old, new in changes:
        assert old in code
        code = code.replace(old, new)
    exec(code, names := {})
    return names


def test_the_recipe_for_deepmind_control(tmp_path, monkeypatch, capsys):
    pytest.importorskip("shimmy")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MUJOCO_GL", "disable")
    text = (ROOT / "docs/guide/recipes.md").read_text("utf-8").replace("\\\n", "")
    text = text.replace("1e5", "1").replace("horizon=500", "horizon=9 batch_size=9 eval_every=1")
    commands = re.findall(r"^shsodm (.*)", text, re.MULTILINE)
    assert [main(shlex.split(command)) for command in commands] == [0, 0, 0]
    assert "deterministic return" in capsys.readouterr().out


def test_the_recipe_for_a_vector_environment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = results(recipe(0, ("32_000", "2000"), ("1e6", "8000"))["run"].path)
    assert float(rows[-1]["Evaluation/AverageReturn"]) > float(rows[0]["Evaluation/AverageReturn"])


def test_the_recipe_for_a_search(tmp_path, monkeypatch):
    pytest.importorskip("optuna")
    monkeypatch.chdir(tmp_path)
    small = ("1e5", '40, "batch_size": 20, "horizon": 20'), ("10_000", "20"), ("=20)", "=3)")
    names = recipe(1, *small, ("trial.should_prune()", "trial.number == 1"))
    trials = names["study"].trials
    assert [trial.state.name for trial in trials] == ["COMPLETE", "PRUNED", "COMPLETE"]
    assert [len(trial.intermediate_values) for trial in trials] == [2, 1, 2]


def test_the_recipe_for_a_comparison(tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.chdir(tmp_path)
    short = ("env, seed=seed)", "env, seed=seed, n_steps=448, n_epochs=1)")
    recipe(2, ("range(3)", "range(2)"), ("=1e5", "=400, batch_size=200"), ("1e5", "400"), short)
    rows = csv.DictReader((tmp_path / "comparison/table.csv").read_text("utf-8").splitlines())
    assert {row["method"]: row["n"] for row in rows} == {"SHSODM": "2", "SB3 PPO": "2"}
