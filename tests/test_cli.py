import argparse
import runpy
import sys

import pytest
import torch
from dowel import tabular

from shsodm_garage.cli import add_train_flags, main, train_settings
from shsodm_garage.runs import run
from tests.helpers import ROOT, results, start


def test_help_imports_nothing_heavy():
    output = start("-X", "importtime", "-m", "shsodm_garage", "train", "--help").communicate()[0]
    imported = {line.rpartition("|")[2].strip() for line in output.splitlines()}
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "garage", "pydantic"}


def test_train_is_quiet_and_finds_a_users_module(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import gymnasium\n"
        "gymnasium.register('Mine-v0', 'gymnasium.envs.mujoco.half_cheetah_v4:HalfCheetahEnv')"
    )
    flags = ["--env", "mine:Mine-v0", "--steps", "2e2", "--set", "horizon=50", "batch_size=100"]
    process = start("-P", "-m", "shsodm_garage", "train", *flags, cwd=tmp_path)
    lines = [line for line in process.communicate()[0].splitlines() if line.strip()]
    assert process.returncode == 0, lines
    assert [line.split()[0] for line in lines if "steps/s" not in line] == ["Return", "Run"]
    assert {file.name for file in tmp_path.iterdir()} - {"__pycache__"} == {"mine.py", "runs"}
    assert len(results(tmp_path / "runs/mine_Mine-v0_shsodm_tuned_seed0")) == 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train", "pass --env"),
        ("train --env Hopper-v2", "Hopper-v4 replaces it"),
        ("train --env Hopper-v4 --device cuda:99", "cuda:99 is not available"),
        ("train --env Hopper-v4 --algo trpo --device cuda:99", "cuda:99 is not available"),
        ("train --env Hopper-v4 --set c_e=1 delta=1", "not both"),
        ("train --env Hopper-v4 --set env_kwargs={mass:1}", "mass"),
        ("train --env Hopper-v4 --set radius", "KEY=VALUE"),
        ("train --env Hopper-v4 --steps 1 --set steps=2", "given twice"),
        ("train --config absent.yaml", "cannot read absent.yaml"),
        ("reproduce --envs Hoper-v4", "did you mean Hopper-v4"),
        ("reproduce --seeds one", "seed: "),
        ("resume absent", "not a run folder"),
        ("eval absent", "not a run folder"),
        ("report absent", "not a folder"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(tmp_path, monkeypatch, capsys, command, message):
    monkeypatch.chdir(tmp_path)
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.fixture
def beside_a_module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path not in ("", ".")])
    (tmp_path / "own_rules.py").write_text("")
    for folder in ("mine", "theirs"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "config.yaml").write_text("Algo: own_rules:Step\n")
    (tmp_path / "theirs/run.json").write_text("{}")


@pytest.mark.usefixtures("beside_a_module")
@pytest.mark.parametrize(
    ("flags", "settings", "is_found"),
    [
        ("--algo own_rules:Step --seed 3", {"algo": "own_rules:Step", "seed": "3"}, True),
        ("--set algo=own_rules:Step", {"algo": "own_rules:Step"}, True),
        ("--set env=own_rules:Task-v0", {"env": "own_rules:Task-v0"}, True),
        ("--config mine/config.yaml", {}, True),
        ("--config mine/config.yaml --algo trpo", {"algo": "trpo"}, False),
        ("--config theirs/config.yaml", {}, False),
    ],
)
def test_only_a_module_that_the_user_names_can_be_found(tmp_path, flags, settings, is_found):
    parser = argparse.ArgumentParser()
    add_train_flags(parser.add_argument)
    assert train_settings(parser.parse_args(flags.split())) == settings
    assert (str(tmp_path) in sys.path) == is_found


@pytest.mark.usefixtures("beside_a_module")
@pytest.mark.parametrize("options", [{}, {"algo": "own_rules:Step"}])
def test_resume_passes_a_rule_on_only_if_it_is_named(tmp_path, monkeypatch, options):
    calls = []
    monkeypatch.setattr(run, "resume", lambda folder, **given: calls.append(given))
    assert main(["resume", "theirs", *(f"--{key}={x}" for key, x in options.items())]) == 0
    assert (calls, str(tmp_path) in sys.path) == ([options], bool(options))


@pytest.mark.parametrize(
    ("name", "env", "algo"),
    [
        ("half_cheetah", "HalfCheetah-v4", "shsodm"),
        ("walker2d", "Walker2d-v4", "vr-scrn"),
        ("hopper", "Hopper-v4", "ppo"),
        ("humanoid", "Humanoid-v4", "trpo"),
    ],
)
def test_launcher_gives_the_run_that_train_does(tmp_path, monkeypatch, name, env, algo):
    tabular.record("Left/Over", 1)
    monkeypatch.chdir(tmp_path)
    script = str(ROOT / "launchers" / f"{name}.py")
    runpy.run_path(script, run_name="imported")
    assert not list(tmp_path.iterdir())
    flags = ["--algo", algo, "--seed", "3", "--steps", "200", "--device", "cpu"]
    flags += ["--set", "batch_size=100", "horizon=10"]
    monkeypatch.setattr(sys, "argv", [script, *flags, "--out", "launched"])
    runpy.run_path(script, run_name="__main__")
    torch.manual_seed(99)
    assert main(["train", "--env", env, "--preset", "paper", *flags, "--out", "trained"]) == 0
    assert results(tmp_path / "launched") == results(tmp_path / "trained")
