import copy
import warnings

import numpy as np
import pytest
import torch
from garage.np.baselines import ZeroBaseline

from shsodm_garage import SHSODM, BatchedSampler, GymnasiumEnv
from shsodm_garage.estimators import AdvantageEstimator, MLPBaseline, NormalisedLinearBaseline
from shsodm_garage.optim import NotFiniteError, read
from shsodm_garage.policies import (
    CategoricalMLPPolicy,
    DiagonalGaussianMLPPolicy,
    ObservationNormaliser,
)
from shsodm_garage.sampling.actors import make_actor
from tests.policies.examples import Echo
from tests.tasks import Target

UNITS = [(1e9, 1), (0, 1e-6), (0, 1e9), (-1234567890.123, 1e-2), (3e-12, 1e-12)]
ENV = GymnasiumEnv(Echo, 1)


def test_statistics_are_those_of_all_batches_together():
    torch.manual_seed(0)
    batches = [scale * torch.randn(size, 3) + scale for size, scale in [(1, 1), (50, 9), (7, 0.1)]]
    normaliser, everything = ObservationNormaliser(3), torch.cat(batches)
    for batch in batches:
        normaliser.update(batch)
    standardised = (everything - everything.mean(0)) / everything.std(0, correction=0)
    torch.testing.assert_close(normaliser(everything), standardised)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("value", [1.0, 0.0, -3e7, 2e-9])
@pytest.mark.parametrize("jitters", [False, True])
def test_a_feature_that_only_rounding_has_moved_is_ignored_until_it_varies(dtype, value, jitters):
    constant, normaliser = torch.full((6, 1), value, dtype=dtype), ObservationNormaliser(1)
    neighbour = constant.float().nextafter(torch.tensor(1e9)).to(dtype)
    if jitters:
        constant[::2] = constant[::2].nextafter(torch.tensor(1e9, dtype=dtype))
    normaliser.update(constant)
    assert not normaliser(torch.cat([constant, neighbour, constant + 100])).any()
    normaliser.update(constant + 100)
    assert normaliser(constant + 100)[0].item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("offset", "scale"), UNITS)
def test_the_network_the_actor_and_a_script_see_no_units(offset, scale):
    torch.manual_seed(0)
    plain = torch.randn(60, 2, dtype=torch.float64)
    observations, policy = offset + scale * plain, CategoricalMLPPolicy(ENV.spec, (), True)
    normaliser, layer = policy.network
    torch.nn.init.eye_(layer.weight)
    for batch in observations.split(25):
        normaliser.update(batch)
    expected = ((plain - plain.mean(0)) / plain.std(0, correction=0)).float()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        scripted = torch.jit.script(policy.network)
    acted = torch.from_numpy(make_actor(policy).outputs(observations.numpy()))
    for outputs in (policy.network(observations), scripted(observations), acted):
        torch.testing.assert_close(outputs, expected, atol=1e-3, rtol=0)
    likeliest = [policy.get_action(row)[1]["mean"] for row in observations.numpy()]
    assert likeliest == expected.argmax(1).tolist()


def test_a_constant_gives_zero_in_either_precision():
    constants = torch.tensor([[0.1, 0, 1e9 + 0.3, -7e-9]], dtype=torch.float64)
    normaliser = ObservationNormaliser(4)
    for size in (7, 300, 11):
        normaliser.update(constants.expand(size, 4))
    assert normaliser.precise_mean.equal(constants[0])
    assert not normaliser(constants).any()
    assert not normaliser(constants.float()).any()


def first_update(offset, scale, make_baseline):
    torch.manual_seed(0)
    env = GymnasiumEnv(lambda: Echo(offset=offset, scale=scale), 1)
    blind = CategoricalMLPPolicy(env.spec, ())
    torch.nn.init.zeros_(blind.network[0].weight)  # So that the episodes are the same.
    episodes = BatchedSampler(blind, env, seed=0).obtain_episodes(40)
    policy, baseline = CategoricalMLPPolicy(env.spec, (4,), True), make_baseline(env.spec)
    assert SHSODM(env.spec, policy, baseline, None, fit_first=True).update(episodes)["Step/KL"]
    assert policy.network[0].count == 40
    return read(list(policy.parameters())), baseline.predict(
        {"observations": episodes.observations}
    )


@pytest.mark.parametrize("make_baseline", [MLPBaseline, NormalisedLinearBaseline])
@pytest.mark.parametrize("units", UNITS[:3])
def test_the_first_update_is_the_same_in_any_units(units, make_baseline):
    expected = first_update(0, 1, make_baseline)
    torch.testing.assert_close(first_update(*units, make_baseline), expected, atol=1e-3, rtol=0)


def test_a_skipped_first_step_leaves_the_normaliser_as_it_was():
    class Failing(SHSODM):
        def _update_policy(self, batch):
            raise NotFiniteError("the step")

    policy = CategoricalMLPPolicy(ENV.spec, (), True)
    before = copy.deepcopy(policy.state_dict())
    episodes = BatchedSampler(policy, ENV, seed=0).obtain_episodes(5)
    assert not Failing(ENV.spec, policy, ZeroBaseline(ENV.spec), None).update(episodes)[
        "Step/Finite"
    ]
    torch.testing.assert_close(policy.state_dict(), before)


def test_the_linear_baseline_saves_its_statistics():
    observations = 50 + np.random.default_rng(0).normal(size=(30, 2))
    path = {"observations": observations, "returns": observations[:, 0] ** 2}
    saved, loaded = NormalisedLinearBaseline(ENV.spec), NormalisedLinearBaseline(ENV.spec)
    saved.fit([path])
    loaded.set_param_values(saved.get_param_values())
    np.testing.assert_array_equal(loaded.predict(path), saved.predict(path))
    np.testing.assert_allclose(loaded.predict(path), path["returns"], rtol=1e-5)


def test_values_from_a_whole_batch_are_those_of_each_episode(monkeypatch):
    torch.manual_seed(0)
    env = GymnasiumEnv(Target, 6)
    policy, baseline = DiagonalGaussianMLPPolicy(env.spec, (), 1, True), MLPBaseline(env.spec, (4,))
    episodes = BatchedSampler(policy, env, seed=0).obtain_episodes(9)
    episodes.last_observations[:] += 1
    SHSODM(env.spec, policy, baseline, None).update(episodes)
    assert baseline.takes_whole_batches
    estimator = AdvantageEstimator(bootstrap=True)
    at_once = estimator(episodes, baseline)
    monkeypatch.setattr(MLPBaseline, "takes_whole_batches", False)
    torch.testing.assert_close(at_once, estimator(episodes, baseline), atol=1e-5, rtol=0)
