"""The folders in tests/data stand for users' runs. Never regenerate them: write a migration."""

import shutil

import numpy as np
import pytest
import torch
from garage import Trainer
from garage.experiment import SnapshotConfig
from garage.np.baselines import LinearFeatureBaseline
from gymnasium import spaces

import shsodm_garage
from shsodm_garage import NormalisedLinearBaseline
from shsodm_garage.cli import main
from shsodm_garage.estimators.critic.network import split
from shsodm_garage.policies import ObservationNormaliser
from shsodm_garage.runs.build import make_env
from shsodm_garage.store.migrate import snapshots
from shsodm_garage.store.migrate.snapshots import unrolled
from tests.helpers import ROOT, results, tiny_config
from tests.tasks import Target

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
    assert all(old.items() <= new.items() for old, new in zip(before, results(path), strict=False))
    assert results(path)[-1]["TotalEnvSteps"] == "100"


def test_a_run_of_the_former_critic_goes_on_from_its_replay_and_says_so(tmp_path):
    path = shutil.copytree(ROOT / "tests/data/format-2/critic", tmp_path / "run")
    old = torch.load(path / "snapshot.pt")["algorithm"]["estimator"]["replay"]["columns"][0]
    with pytest.warns(UserWarning, match="critic of version 0.1.*settle_steps have no effect"):
        run = shsodm_garage.resume(path, steps=80)
    new = torch.load(path / "snapshot.pt")["algorithm"]["estimator"]["replay"]["columns"][0]
    assert new[: len(old)].equal(old)
    assert run.config.retired["settle_steps"] == 300_000
    assert results(path)[-1]["Step/Accepted"] == "1"


def test_the_former_critic_keeps_its_outputs_and_gains_one():
    state = torch.load(ROOT / "tests/data/format-2/critic/snapshot.pt")
    critic = state["algorithm"]["estimator"]["critic"]
    inputs, outputs = (len(critic["optimizer"]["sides"][i][0]) for i in (1, -2))
    hidden = [inputs, *state["settings"]["critic_hidden_sizes"]]
    old = split(critic["average"], [*hidden, outputs])
    snapshots.convert(state, tiny_config())
    new = split(critic["average"], [*hidden, outputs + 1])
    torch.testing.assert_close([*new[:-1], tuple(x[:-1] for x in new[-1])], old, atol=0, rtol=0)
    assert old[-1][0].any()
    assert not any(x[-1].any() for x in new[-1])


def test_a_ring_that_had_wrapped_is_put_in_order():
    rows, is_step = torch.tensor([5, 6, 2, 3, 4]), torch.tensor([True, True, True, False, True])
    ring = unrolled({"written": 7, "columns": [rows, rows, rows, is_step, is_step]})
    assert ring["columns"][0].tolist() == [2, 3, 4, 5, 6]
    assert ring["columns"][5].tolist() == [0, 1, 0, 1, 2]


def old_normaliser(mean, variance, prefix=""):
    state = {"mean": mean, "variance": variance, "count": torch.tensor(9)}
    return {prefix + key: value for key, value in state.items()}


def test_a_normaliser_of_format_1_is_the_same_function():
    mean, variance = torch.tensor([1.0, 0, 0]), torch.tensor([4.0, 1e-12, 0])
    state = {"algorithm": {"history": [old_normaliser(mean, variance)]}, "spaces": {"action": ""}}
    normaliser = ObservationNormaliser(3)
    normaliser.load_state_dict(snapshots.convert(state, tiny_config())["algorithm"]["history"][0])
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
    state = snapshots.convert({"algorithm": algorithm, "spaces": {"action": ""}}, config)
    new.set_param_values(state["algorithm"]["baseline"])
    np.testing.assert_allclose(new.predict(path), old.predict(path))


@pytest.mark.parametrize(
    ("name", "action", "gravity"),
    [
        ("1/garage-vr", -2.3719, 10),
        ("1/garage-instance", -2.8149, 3),
        ("2/garage-critic", -0.0247, 3),
    ],
)
def test_garages_pickles_are_converted_once_and_go_on_training(tmp_path, name, action, gravity):
    """Each action is what the release that wrote the pickle gave."""
    path = shutil.copytree(ROOT / f"tests/data/format-{name}", tmp_path / name)
    stored = (path / "params.pkl").read_bytes()
    assert [main(["migrate", str(tmp_path)]) for _ in range(2)] == [0, 0]
    assert (path / "params.pkl.old").read_bytes() == stored
    trainer = Trainer(SnapshotConfig(str(path), "none", 1))
    trainer.restore(str(path))
    mean = trainer._algo.policy(torch.tensor([[-1.0, 0, 1]]))[0].mean.item()
    assert (mean, trainer._env.task.unwrapped.g) == (pytest.approx(action, abs=1e-4), gravity)
    trainer.resume(5)
    assert trainer.total_env_steps == 100


@pytest.mark.parametrize("policy", ["garage", "two-headed"])
def test_an_old_policy_on_a_half_line_gives_the_task_the_same_actions(tmp_path, policy):
    def make():
        return Target(action_space=spaces.Box(np.float32([0.5, -9]), np.inf))

    settings = {"preset": "paper", "horizon": 20, "batch_size": 20, "policy": policy}
    run = shsodm_garage.train(make, out=tmp_path / "old", steps=1, **settings)
    state, seen = torch.load(run.path / "snapshot.pt"), torch.ones(1, 2)
    del state["format_version"], state["spaces"]["action_bounds"]
    state["best"] = None
    torch.save(state, run.path / "snapshot.pt")
    expected = run.policy(seen)[0].mean - torch.tensor([0.5, 0])
    torch.testing.assert_close(shsodm_garage.load_policy(run, make)(seen)[0].mean, expected)
    shsodm_garage.resume(run, make, steps=100, callback=lambda row: False)
    best = shsodm_garage.load_policy(run, make, best=True)  # The one that sampled this epoch.
    torch.testing.assert_close(best(seen)[0].mean, expected)
