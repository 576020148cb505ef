"""The folders in tests/data stand for users' runs. Never regenerate them: write a migration."""

import copy
import shutil
from functools import partialmethod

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
from shsodm_garage.estimators.critic import CriticEstimator
from shsodm_garage.policies import ObservationNormaliser, likeliest_action
from shsodm_garage.policies.mlp import mlp
from shsodm_garage.runs.build import make_env
from shsodm_garage.store.migrate import snapshots
from tests.helpers import ROOT, results, tiny_config
from tests.tasks import Target

OLD = [
    "1/vr-shsodm",
    "1/ppo",
    "2/shsodm",
    "2/critic",
    "3/shsodm",
    "3/vr-scrn",
    "3/critic",
    "3/critic-discrete",
]


@pytest.mark.parametrize("name", OLD)
def test_stored_folders_open_whole_and_go_on_training(tmp_path, name, monkeypatch):
    monkeypatch.setattr(snapshots, "REFIT_ROUNDS", 3)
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
    assert int(results(path)[-1]["TotalEnvSteps"]) >= 100


@pytest.mark.parametrize(
    ("name", "returns"),
    [
        ("2/critic", [-31.208428, -58.049543]),
        ("3/critic", [-29.715831, -59.124601]),
        ("3/critic-discrete", [9, 9]),
        ("3/shsodm", [-22.889340, -57.722072]),
        ("3/vr-scrn", [-18.737573, -55.506950]),
    ],
)
def test_a_stored_policy_scores_what_it_did_in_version_0_2(name, returns):
    scores = shsodm_garage.evaluate(
        ROOT / f"tests/data/format-{name}", episodes=2, deterministic=True
    )
    assert scores.tolist() == pytest.approx(returns)


@pytest.mark.parametrize("version", [2, 3])
def test_new_critics_are_fitted_to_a_former_ones_replay_before_the_policy_moves(
    tmp_path, monkeypatch, version
):
    monkeypatch.setattr(snapshots, "REFIT_ROUNDS", 5)
    path = shutil.copytree(ROOT / f"tests/data/format-{version}/critic", tmp_path / "run")
    old = torch.load(path / "snapshot.pt")["algorithm"]["estimator"]["replay"]["columns"][0]
    calls = []
    for name in ("fit", "model"):
        method = getattr(CriticEstimator, name)
        spy = partialmethod(lambda *a, call: calls.append(call.__name__) or call(*a), call=method)
        monkeypatch.setattr(CriticEstimator, name, spy)
    with pytest.warns(UserWarning, match="former critic.*critic_lambda, radius have no effect"):
        run = shsodm_garage.resume(path, steps=80)
    new = torch.load(path / "snapshot.pt")["algorithm"]["estimator"]["replay"]["columns"][0]
    assert new[: len(old)].equal(old)
    assert calls == ["fit"] * 6 + ["model"]
    assert run.config.retired["critic_lambda"] == 0.7


def test_a_stored_replays_pieces_are_joined_into_episodes():
    seen = np.float32([[0], [1], [7], [8], [1], [2], [8], [9]])
    is_step, has_value = np.arange(8) % 2 == 0, np.arange(8) != 5
    found = snapshots._whole_episodes(seen, None, seen[:, 0], is_step, has_value)
    assert [x.tolist() for x in found] == [[0, 1, 7, 8], [False, True, False, False], [2, 2]]


def test_a_stored_mlp_baseline_gives_the_same_values_and_takes_adams_next_step():
    stored = torch.load(ROOT / "tests/data/format-3/shsodm/snapshot.pt")["algorithm"]["baseline"]
    spec = shsodm_garage.GymnasiumEnv("Pendulum-v1").spec
    module = mlp(spec, [4], 1, True, activation=torch.nn.ReLU)
    adam = torch.optim.Adam(module.parameters())
    module.load_state_dict(stored["network"])
    adam.load_state_dict(copy.deepcopy(stored["optimizer"]))
    baseline = shsodm_garage.MLPBaseline(spec, [4], epochs=1, activation="relu")
    baseline.set_param_values(snapshots.flat_baseline(stored))
    seen = torch.randn(30, 3, generator=torch.Generator().manual_seed(0))
    goals = (seen[:, 0] - seen[:, 0].mean()) / seen[:, 0].std(correction=0)  # PopArt has no work.
    path = {
        "observations": seen.numpy(),
        "returns": (stored["mean"] + stored["std"] * goals).numpy(),
    }
    module[0].update(seen)
    (module(seen)[:, 0] - goals).square().mean().backward()
    adam.step()
    baseline.fit([path])
    expected = stored["mean"] + stored["std"] * module(seen)[:, 0].detach()
    np.testing.assert_allclose(baseline.predict(path), expected, atol=1e-5)


def test_a_policy_that_was_trained_under_clip_action_acts_as_it_did(tmp_path):
    path = shutil.copytree(ROOT / "tests/data/format-3/clipped", tmp_path / "run")
    scores = shsodm_garage.evaluate(path, episodes=2, deterministic=True)
    assert scores.tolist() == pytest.approx([-25.365708, -59.610859])
    assert shsodm_garage.resume(path, steps=80).policy._env_spec.action_space.high == np.inf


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
        ("3/garage-vr", -1.62306, 3),
        ("3/garage-scrn", 0.02344, 3),
        ("3/garage-ppo", 0.01922, 3),
        ("3/garage-critic", 0.00436, 3),
    ],
)
def test_garages_pickles_are_converted_once_and_go_on_training(
    tmp_path, name, action, gravity, monkeypatch
):
    """Each action is what the release that wrote the pickle gave."""
    monkeypatch.setattr(snapshots, "REFIT_ROUNDS", 3)
    path = shutil.copytree(ROOT / f"tests/data/format-{name}", tmp_path / name)
    stored = (path / "params.pkl").read_bytes()
    assert [main(["migrate", str(tmp_path)]) for _ in range(2)] == [0, 0]
    assert (path / "params.pkl.old").read_bytes() == stored
    trainer = Trainer(SnapshotConfig(str(path), "none", 1))
    trainer.restore(str(path))
    mean = likeliest_action(trainer._algo.policy(torch.tensor([[-1.0, 0, 1]]))[0]).item()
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
