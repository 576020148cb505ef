import gymnasium
import numpy as np
import pytest
from garage.np.baselines import ZeroBaseline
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
    _, paths = AdvantageEstimator(0.5, bootstrap=True)(
        sampler.obtain_samples(0, 3, None), Hundred(env.spec)
    )
    np.testing.assert_array_equal([path["returns"] for path in paths], [[51]] * 3)
