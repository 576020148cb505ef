"""The folders in tests/data stand for users' runs. Never regenerate them: write a migration."""

import shutil

import numpy as np
import pytest
import torch
from garage.np.baselines import LinearFeatureBaseline

import shsodm_garage
from shsodm_garage import NormalisedLinearBaseline
from shsodm_garage.policies import ObservationNormaliser
from shsodm_garage.runs.build import make_env
from shsodm_garage.store import migrate
from tests.helpers import ROOT, results, tiny_config

OLD = ["1/vr-shsodm", "1/ppo", "2/shsodm", "2/critic"]


@pytest.mark.parametrize("name", OLD)
def test_stored_folders_open_whole_and_go_on_training(tmp_path, name):
    path = shutil.copytree(ROOT / f"tests/data/format-{name}", tmp_path / name)
    before, stored = results(path), torch.load(path / "snapshot.pt")
    weights = shsodm_garage.load_policy(path).state_dict()
    for key, value in stored["algorithm"]["policy"].items():
        torch.testing.assert_close(weights[key], value)
    if "best" in stored:
        best = shsodm_garage.load_policy(path, best=True).state_dict()
        torch.testing.assert_close(best, stored["best"]["policy"])
    for steps in (80, 100):
        shsodm_garage.resume(path, steps=steps)
    assert results(path)[: len(before)] == before
    assert results(path)[-1]["TotalEnvSteps"] == "100"


def old_normaliser(mean, variance, prefix=""):
    state = {"mean": mean, "variance": variance, "count": torch.tensor(9)}
    return {prefix + key: value for key, value in state.items()}


def test_a_normaliser_of_format_1_is_the_same_function():
    mean, variance = torch.tensor([1.0, 0, 0]), torch.tensor([4.0, 1e-12, 0])
    state = {"algorithm": {"history": [old_normaliser(mean, variance)]}, "spaces": {"action": ""}}
    normaliser = ObservationNormaliser(3)
    normaliser.load_state_dict(migrate.snapshot(state, tiny_config())["algorithm"]["history"][0])
    seen = torch.tensor([[3.0, 1e-6, 2e-5]])
    torch.testing.assert_close(normaliser(seen), (seen - mean) / (variance + 1e-8).sqrt())


def test_a_linear_baseline_of_format_1_gives_the_same_values():
    config = tiny_config(baseline="linear")
    spec, observations = make_env(config).spec, np.random.default_rng(0).normal(5, 6, (30, 2))
    path = {"observations": observations, "returns": observations[:, 0] ** 2}
    old, new = LinearFeatureBaseline(spec), NormalisedLinearBaseline(spec)
    old.fit([path])
    algorithm = {
        "policy": old_normaliser(torch.zeros(2), torch.ones(2), "network.0."),
        "baseline": torch.from_numpy(old.get_param_values()),
    }
    state = migrate.snapshot({"algorithm": algorithm, "spaces": {"action": ""}}, config)
    new.set_param_values(state["algorithm"]["baseline"])
    np.testing.assert_allclose(new.predict(path), old.predict(path))
