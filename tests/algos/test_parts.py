import threading
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from garage.np.baselines import LinearFeatureBaseline, ZeroBaseline
from garage.sampler import LocalSampler, MultiprocessingSampler
from garage.torch import policies
from garage.torch.value_functions import GaussianMLPValueFunction

from shsodm_garage import SHSODM, BatchedSampler, GymnasiumEnv
from shsodm_garage.estimators import AdvantageEstimator
from tests.tasks import TARGET, Target


@pytest.mark.parametrize(
    ("task", "policy", "baseline", "message"),
    [
        ("CartPole-v1", policies.GaussianMLPPolicy, ZeroBaseline, "use CategoricalMLPPolicy"),
        (TARGET, policies.TanhGaussianMLPPolicy, ZeroBaseline, "no KL divergence"),
        (TARGET, policies.DeterministicMLPPolicy, ZeroBaseline, "must be stochastic"),
        (TARGET, policies.GaussianMLPPolicy, GaussianMLPValueFunction, "fit and predict"),
    ],
)
def test_unsuitable_parts_are_refused_at_once(task, policy, baseline, message):
    spec = GymnasiumEnv(task).spec
    with pytest.raises(TypeError, match=message):
        SHSODM(spec, policy(spec, hidden_sizes=(4, 4)), baseline(spec), None)


def test_misspelt_argument_and_unseeded_workers():
    env = GymnasiumEnv(TARGET)
    parts = env.spec, policies.GaussianMLPPolicy(env.spec), ZeroBaseline(env.spec)
    with pytest.raises(TypeError, match="SHSODM has no argument 'raduis'"):
        SHSODM(*parts, None, raduis=1)
    sampler = MultiprocessingSampler(parts[1], env, max_episode_length=20, n_workers=2, seed=None)
    try:
        with pytest.warns(UserWarning, match="pass seed="):
            SHSODM(*parts, sampler)
        sampler.obtain_samples(0, 10, parts[1].get_param_values())
    finally:
        sampler.shutdown_worker()


class Truncating(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(action)[0], 1.0, False, True, {}


class Hundred(ZeroBaseline):
    def predict(self, paths):
        return super().predict(paths) + 100


@pytest.mark.parametrize("kind", [LocalSampler, BatchedSampler])
def test_a_tasks_own_truncation_is_bootstrapped(kind):
    env = GymnasiumEnv(Truncating(Target()), 9)
    sampler = kind(policies.GaussianMLPPolicy(env.spec), env, max_episode_length=9)
    _, paths = AdvantageEstimator(discount=0.5, bootstrap=True)(
        sampler.obtain_samples(0, 3, None), Hundred(env.spec)
    )
    np.testing.assert_array_equal([path["returns"] for path in paths], [[51]] * 3)


def test_a_fit_beside_the_step_changes_nothing():
    env, states, threads = GymnasiumEnv(TARGET), [], []
    for n_workers in (1, 2):
        torch.manual_seed(0)
        policy, baseline = policies.GaussianMLPPolicy(env.spec, (4,)), LinearFeatureBaseline(None)
        baseline.fit = lambda paths, self=baseline: (
            threads.append(threading.current_thread()),
            LinearFeatureBaseline.fit(self, paths),
        )
        algo = SHSODM(env.spec, policy, baseline, SimpleNamespace(n_workers=n_workers))
        sampler = BatchedSampler(policy, env, seed=0)
        for _ in range(2):
            algo.update(sampler.obtain_episodes(5))
        states.append(algo.state_dict())
    torch.testing.assert_close(*states, atol=0, rtol=0)
    assert [thread.is_alive() for thread in threads] == [True, True, False, False]
