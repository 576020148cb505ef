import copy

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

import shsodm_garage
from shsodm_garage.algos.safeguard import FIRST_PACE, Safeguard, keep_statistics
from shsodm_garage.policies import ObservationNormaliser
from shsodm_garage.runs import run
from shsodm_garage.runs.saved import SavedRun
from tests.helpers import SMALL_CRITIC, results, tiny_config
from tests.tasks import Target


def test_a_step_that_lowers_the_return_is_undone_unless_the_task_is_to_blame():
    policy, safeguard = nn.Linear(1, 1), Safeguard()

    def judged(bias, returns, is_warm=True):
        policy.bias.data.fill_(bias)
        return safeguard.allows(policy, returns, is_warm), policy.bias.item()

    assert judged(0, [-99, -101], is_warm=False) == (True, 0)
    assert judged(0, [-99, -101]) == (True, 0)
    assert judged(1, [-90]) == (True, 1)
    assert judged(2, [-102]) == (True, 2)  # Two standard errors down: allowed, but not kept.
    assert safeguard.pace > FIRST_PACE
    assert judged(3, [-102] * 9) == (False, 1)  # Six.
    assert safeguard.pace < FIRST_PACE
    assert judged(1, [-500]) == (True, 1)  # The policy that was kept does no better.
    assert judged(4, [-400]) == (True, 4)


class Ledge(gymnasium.Env):
    """Pays 1 for each step, until an action strays. Near 0, none is better than another."""

    observation_space = action_space = spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step([0])[0], {}

    def step(self, action):
        seen = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return seen, 1.0, bool(abs(action[0]) > 0.15), False, {}


@pytest.mark.parametrize(("warmup_steps", "is_safe"), [(400, True), (0, False)])
def test_a_mastered_policy_is_safe_from_a_new_critic(tmp_path, warmup_steps, is_safe):
    settings = {"preset": "critic", "horizon": 20, "steps": 6000, "batch_size": 400}
    settings |= {"init_std": 0.02, "hidden_sizes": [8], "warmup_steps": warmup_steps}
    shsodm_garage.train(Ledge, out=tmp_path, **settings | SMALL_CRITIC)
    least = min(float(row["Evaluation/MinReturn"]) for row in results(tmp_path))
    assert (least == 20) == is_safe


def test_the_safeguard_judges_the_tasks_own_returns(tmp_path):
    settings = {"preset": "critic", "horizon": 20, "steps": 800, "batch_size": 400}
    settings |= {"init_std": 0.02, "warmup_steps": 2000, "wrappers": ["NormalizeReward"]}
    trained = shsodm_garage.train(Ledge, out=tmp_path, **settings | SMALL_CRITIC)
    assert set(SavedRun(trained).snapshot.algorithm["safeguard"]["returns"]) == {20}


def test_a_guarded_run_moves_and_resumes_exactly(tmp_path):
    settings = {"preset": "critic", **SMALL_CRITIC, "warmup_steps": 400}
    run.start(tiny_config(**settings, steps=1600), tmp_path / "whole")
    run.start(tiny_config(**settings, steps=900), tmp_path / "part")
    run.resume(tmp_path / "part", steps=1600)
    assert results(tmp_path / "part") == results(tmp_path / "whole")
    assert float(results(tmp_path / "whole")[-1]["Step/KL"]) > 0


def test_the_normaliser_learns_only_of_features_that_were_constant():
    trained = ObservationNormaliser(2)
    trained.update(torch.tensor([[0.0, 5], [2, 5]]))
    updated = copy.deepcopy(trained)
    updated.update(torch.tensor([[70.0, 3], [90, 7]]))
    keep_statistics(trained, updated)
    assert (updated.mean.tolist(), updated.variance.tolist()) == ([1, 5], [1, 2])


def test_the_warm_up_leaves_the_policy_the_same_function(tmp_path):
    small = {"horizon": 20, "batch_size": 200, "steps": 400}
    source = shsodm_garage.train(Target, out=tmp_path / "a", **small)
    small |= {"preset": "critic", "init_from": source, "seed": 1, **SMALL_CRITIC}
    warmed, seen = shsodm_garage.train(Target, out=tmp_path / "b", **small), torch.ones(1, 2)
    assert warmed.policy(seen)[0].mean.equal(source.policy(seen)[0].mean)
