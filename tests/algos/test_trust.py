import copy

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import shsodm_garage
from shsodm_garage.estimators.critic import estimator
from shsodm_garage.policies import ObservationNormaliser
from shsodm_garage.policies.normaliser import keep_statistics
from tests.helpers import SMALL_CRITIC, results
from tests.tasks import Target


class Ledge(gymnasium.Env):
    """Pays 1 for each step, until an action strays. Near 0, none is better than another."""

    observation_space = action_space = spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step([0])[0], {}

    def step(self, action):
        seen = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return seen, 1.0, bool(abs(action[0]) > 0.15), False, {}


@pytest.mark.parametrize("is_safe", [True, False])
def test_a_mastered_policy_is_safe_from_a_new_critic(tmp_path, monkeypatch, is_safe):
    if not is_safe:
        monkeypatch.setattr(estimator.CriticEstimator, "trust", lambda *_: 1.0)
    settings = {"preset": "critic", "horizon": 20, "steps": 6000, "batch_size": 400}
    settings |= {"init_std": 0.02, "hidden_sizes": [8], "warmup_steps": 2500}
    shsodm_garage.train(Ledge, out=tmp_path, **SMALL_CRITIC | settings)
    least = min(float(row["Evaluation/MinReturn"]) for row in results(tmp_path))
    assert (least == 20) == is_safe


def test_the_normaliser_learns_only_of_features_that_were_constant():
    trained = ObservationNormaliser(2)
    trained.update(torch.tensor([[0.0, 5], [2, 5]]))
    updated = copy.deepcopy(trained)
    updated.update(torch.tensor([[70.0, 3], [90, 7]]))
    keep_statistics(trained, updated, 0)
    assert (updated.mean.tolist(), updated.variance.tolist()) == ([1, 5], [1, 2])


def test_the_warm_up_leaves_the_policy_the_same_function(tmp_path):
    small = {"horizon": 20, "batch_size": 200, "steps": 400}
    source = shsodm_garage.train(Target, out=tmp_path / "a", **small)
    small |= {"preset": "critic", "init_from": source, "seed": 1, **SMALL_CRITIC}
    small |= {"warmup_steps": 2500}
    warmed, seen = shsodm_garage.train(Target, out=tmp_path / "b", **small), torch.ones(1, 2)
    assert warmed.policy(seen)[0].mean.equal(source.policy(seen)[0].mean)
