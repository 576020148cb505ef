"""A researcher's step rule, from outside the package."""

import csv
import importlib
import math
import re
import shlex
import sys
from collections import deque
from dataclasses import dataclass, field

import pytest
import torch

import shsodm_garage
from benchmarks.rl.rules import SOAP, Momentum
from shsodm_garage import UserError
from shsodm_garage.cli import main
from shsodm_garage.settings import algorithms
from shsodm_garage.settings.resolve import resolve
from shsodm_garage.store.folder import RunFolder
from tests.helpers import ROOT, SMALL_CRITIC, TINY, results, start

GUIDE = (ROOT / "docs/guide/own-method.md").read_text("utf-8")


def train(out, algo, **settings):
    return shsodm_garage.train(out=out, algo=algo, show_progress=False, **TINY | settings)


@pytest.mark.parametrize(
    ("rule", "settings"),
    [
        (Momentum, {"preset": "paper", "norm": "kfac", "momentum": 0.5}),
        (Momentum, {"preset": "tuned", "lanczos_steps": 3}),
        (SOAP, {"preset": "critic", **SMALL_CRITIC}),
    ],
)
def test_a_rule_with_state_learns_and_resumes_exactly(tmp_path, rule, settings):
    whole = train(tmp_path / "whole", rule, **settings, steps=1400)
    shsodm_garage.resume(train(tmp_path / "part", rule, **settings, steps=600), steps=1400)
    rows = results(whole.path)
    assert results(tmp_path / "part") == rows
    assert sum(float(row["Step/SurrogateGain"]) for row in rows) > 0
    assert RunFolder(whole.path).read_config() == whole.config


def test_a_folder_imports_no_rule_of_its_own_choice(tmp_path, monkeypatch, capsys):
    run = train(tmp_path / "run", Momentum, steps=1).path
    (tmp_path / "stranger.py").write_text("from benchmarks.rl.rules import Momentum")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(algorithms, "_GIVEN", {})
    config = run / "config.yaml"
    config.write_text(config.read_text().replace("benchmarks.rl.rules", "stranger"))
    assert main(["resume", str(run), "--steps", "900"]) == 1
    assert main(["train", "--config", str(config), "--env", TINY["env"]]) == 1
    assert capsys.readouterr().err.count("--algo stranger:Momentum") == 2
    assert main(["eval", str(run), "--episodes", "1"]) == 0
    assert main(["export", str(run), "--out", str(tmp_path / "policy.onnx")]) == 0
    assert shsodm_garage.curvature(run).gradient.any()
    assert "stranger" not in sys.modules


class Plain:
    def __init__(
        self,
        L: float = 1,
        sizes: tuple[int, ...] = (1, 2),
        name: str = None,  # noqa: RUF013
        cap=math.inf,
        **_,
    ):
        self.size = L

    def __call__(self, model, metric):
        return -self.size * model.gradient, {}


def test_a_constructors_arguments_are_settings():
    config = resolve(env="x", algo=Plain, L="1e-3", sizes=[3.0])
    assert config.model_extra == {"l": 0.001, "sizes": [3], "name": None, "cap": math.inf}
    with pytest.raises(UserError, match="sizes: should be a valid integer"):
        resolve(env="x", algo=Plain, sizes=["a"])
    with pytest.raises(UserError, match="did you mean sizes"):
        resolve(env="x", algo=Plain, szes=[1])


def test_a_reloaded_rule_runs_its_new_code_and_no_column_hides_ours(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    code = "class Rule:\n  def __call__(_, model, m): return -model.gradient, {'step_norm': %d}"
    for version in (1, 22):
        (tmp_path / "edited.py").write_text(code % version)
        importlib.reload(importlib.import_module("edited"))
        run = train(tmp_path / str(version), "edited:Rule", steps=1)
        assert results(run.path)[0]["Own/step_norm"] == str(version)


class Forgetful(Plain):
    def __call__(self, model, metric):
        self.size *= 0.9
        return super().__call__(model, metric)


class Unlifted(Plain):
    def __call__(self, model, metric):
        return metric.whiten(model.gradient), {}


class Wordy(Plain):
    def __call__(self, model, metric):
        return -model.gradient, {"kind": "steepest"}


@dataclass
class Twins(Plain):
    m: int = 5
    M: float = 1


class Unsafe(Plain):
    def state_dict(self):
        return {"pairs": [deque([torch.ones(2)])]}

    def load_state_dict(self, state):
        pass


@dataclass
class Clashing(Plain):
    radius: float = 1


@dataclass
class Holding(Plain):
    last: torch.Tensor | None = field(default=None)


@pytest.mark.parametrize(
    ("algo", "message"),
    [
        (Forgetful, "keeps state between steps, so it needs state_dict"),
        (Unlifted, "must return a step of the gradient's shape"),
        (Unsafe, "not a deque"),
        (Wordy, "columns must be one number"),
        (Twins, "if case is ignored"),
        (Clashing, "radius is one of the run's own"),
        (Holding, "last must be plain data"),
        (Plain(), "a step rule's class"),
        ("tests.helpers:TINY", "a class with __call__"),
        ("tests.helpers:Missing", "cannot load the step rule"),
        ("my_rules.py:", "module:Name"),
    ],
)
def test_a_breach_of_the_contract_is_named(tmp_path, algo, message):
    with pytest.raises(UserError, match=message):
        train(tmp_path, algo, steps=1)


def test_the_guide_goes_from_a_rule_to_a_table(tmp_path):
    (tmp_path / "my_rules.py").write_text(re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)[0])
    text = GUIDE.replace("\\\n", "").replace("0 1 2", "0").replace("3e5", "99 --set batch_size=99")
    for command in re.findall(r"^shsodm (.*)", text, re.MULTILINE):
        process = start("-m", "shsodm_garage", *shlex.split(command), cwd=tmp_path)
        output = process.communicate(timeout=120)[0]
        assert process.returncode == 0, output
        (tmp_path / "my_rules.py").unlink(missing_ok=True)
    rows = csv.DictReader(
        (tmp_path / "runs/cauchy/report/table.csv").read_text("utf-8").splitlines()
    )
    expected = {"SHSODM", "TRPO", "Cauchy (weight=0.0)", "Cauchy (weight=1.0)"}
    assert {row["method"] for row in rows} == expected
    assert list((tmp_path / "runs/lengths").glob("*.png"))


def test_the_guides_look_at_the_curvature(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)[1]
    exec(code.replace("steps=1e5", "steps=1, batch_size=200, hidden_sizes=[4]"), names := {})
    low, high = names["local"].extreme_eigenvalues
    assert low < names["along_gradient"] / names["local"].gradient.square().sum() < high
