import importlib
import re

import pytest

from benchmarks.publish import PAGES, refreshed, runs
from shsodm_garage.settings.config import KEYS
from shsodm_garage.settings.resolve import resolve
from tests.helpers import ROOT, results, start


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_match_the_data_and_links_resolve(page):
    text = page.read_text(encoding="utf-8")
    assert text == refreshed(page), "run `make docs`"
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_a_table_can_cut_its_runs_short():
    assert {series.end for series in runs("tuned+tuned-other@1e6")} == {500_000, 1_000_000}


@pytest.mark.parametrize(
    "name", ["paper", "tuned", "tuned-other", "critic", "critic-long", "critic-other"]
)
def test_published_runs_have_the_settings_that_ship(name):
    preset = name.partition("-")[0]
    for series in runs(name):
        ran = series.first.config
        control = {"hessian": "zero"} if getattr(ran, "hessian", None) == "zero" else {}
        shipped = resolve(env=ran.env, algo=ran.algo, preset=preset, **control)
        assert ran.learning_settings() == shipped.learning_settings()
        assert [curve.config.seed for curve in series.curves] == list(range(len(series.curves)))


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


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_a_page_opens_with_a_call_that_trains(tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(examples(page)[0].replace("steps=3e5", "steps=1, batch_size=250"), names)
    assert results(names["run"].path)[0]["Step/Accepted"] == "1"


def test_the_garage_script_trains_and_can_be_restored(tmp_path):
    example = examples("docs/python.md")[-1].replace("10_000", "500")
    (tmp_path / "example.py").write_text(example.replace("n_epochs=1000", "n_epochs=1") + RESTORE)
    process = start("example.py", cwd=tmp_path)
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 0, output
    assert len(re.findall(r"Step/Accepted +1\n", output)) == 2


def test_every_key_is_documented():
    text = (ROOT / "docs/configuration.md").read_text("utf-8")
    assert {key for key in KEYS if f"`{key}`" not in text} == set()


@pytest.mark.parametrize(("page", "least"), [("paper", 11), ("critic", 5)])
def test_a_methods_map_names_real_functions(page, least):
    text = (ROOT / f"docs/{page}.md").read_text("utf-8")
    entries = re.findall(r"\[`([\w.]+)`\]\(\.\./([\w/]+)\.py\)", text)
    assert len(entries) >= least
    for name, path in entries:
        item = importlib.import_module(path.replace("/", "."))
        for part in name.split("."):
            item = getattr(item, part)
        assert callable(item)
