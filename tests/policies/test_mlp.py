from itertools import product

import akro
import numpy as np
import pytest
import torch
from garage import EnvSpec, rollout
from garage.torch.modules import GaussianMLPTwoHeadedModule
from garage.torch.policies import GaussianMLPPolicy
from gymnasium import spaces
from torch.distributions import Bernoulli, Independent, Normal

from shsodm_garage import GymnasiumEnv
from shsodm_garage.optim import read, write
from shsodm_garage.policies import (
    CategoricalMLPPolicy,
    DiagonalGaussianMLPPolicy,
    MultiCategoricalMLPPolicy,
    TwoHeadedGaussianMLPPolicy,
    likeliest_action,
)
from shsodm_garage.policies.anatomy import dissect
from shsodm_garage.sampling.actors import MLPActor, make_actor
from tests.policies.examples import Echo

BOX = EnvSpec(akro.Box(-9, 9, shape=(3,)), akro.Box(-1, 1, shape=(2,)), 9)


def seeded(make, *arguments, **options):
    torch.manual_seed(0)
    return make(*arguments, **options)


def scrambled(policy):
    parameters = list(policy.parameters())
    write(parameters, 0.7 * seeded(torch.randn_like, read(parameters)))
    return policy


def test_garages_initialisation_gives_garages_first_policy():
    observations = torch.randn(5, 3)
    pairs = {
        DiagonalGaussianMLPPolicy: seeded(GaussianMLPPolicy, BOX, (4, 5), init_std=0.5)._module,
        TwoHeadedGaussianMLPPolicy: seeded(GaussianMLPTwoHeadedModule, 3, 2, (4, 5), init_std=0.5),
    }
    for kind, theirs in pairs.items():
        ours = seeded(kind, BOX, (4, 5), 0.5, initialisation="garage")(observations)[0]
        torch.testing.assert_close(ours.mean, theirs(observations).mean)
        torch.testing.assert_close(ours.stddev, theirs(observations).stddev)
    with pytest.raises(ValueError, match="initialisation"):
        DiagonalGaussianMLPPolicy(BOX, initialisation="xavier")


def test_the_anatomy_says_where_sigma_comes_from():
    assert dissect(TwoHeadedGaussianMLPPolicy(BOX)).std_from_network
    assert not dissect(DiagonalGaussianMLPPolicy(BOX)).std_from_network


def test_the_two_headed_actor_draws_each_row_with_its_own_sigma():
    policy, observations = scrambled(TwoHeadedGaussianMLPPolicy(BOX, (4,))), torch.randn(3, 3)
    actor, exact = make_actor(policy), policy(observations)[0]
    assert isinstance(actor, MLPActor)
    act = actor.seeded(0)
    draws = np.array([act(observations.numpy()) for _ in range(4000)])
    z = (draws - exact.mean.detach().numpy()) / exact.stddev.detach().numpy()
    np.testing.assert_allclose(z.mean(0), 0, atol=0.06)
    np.testing.assert_allclose(z.std(0), 1, atol=0.05)


def test_several_choices_are_independent_softmaxes_in_the_policy_and_its_actor():
    spec = GymnasiumEnv(lambda: Echo(spaces.MultiDiscrete([3, 1, 2])), 1).spec
    policy, observation = scrambled(MultiCategoricalMLPPolicy(spec, (4,))), torch.randn(1, 2)
    logits = policy.network(observation)[0].detach().split([3, 1, 2])
    exact = torch.outer(logits[0].softmax(0), logits[2].softmax(0)).ravel()
    actions, distribution = (
        torch.tensor([*product(range(3), [0], range(2))]),
        policy(observation)[0],
    )
    torch.testing.assert_close(distribution.log_prob(actions).exp(), exact)
    torch.testing.assert_close(distribution.entropy()[0], -exact @ exact.log())
    assert likeliest_action(distribution)[0].equal(actions[exact.argmax()])
    actor = make_actor(policy)
    assert isinstance(actor, MLPActor)
    act = actor.seeded(0)
    draws = act(observation.numpy().repeat(5000, 0))
    shares = [(draws == action).all(1).mean() for action in actions.numpy()]
    np.testing.assert_allclose(shares, exact, atol=0.025)
    assert sum(shares) == pytest.approx(1)


@pytest.mark.parametrize(
    ("space", "kind", "bias", "expected"),
    [
        (spaces.Discrete(3), CategoricalMLPPolicy, [0, 0, 0.2], 2),
        (spaces.MultiBinary(2), MultiCategoricalMLPPolicy, [0, 0.2, 0.2, 0], [1, 0]),
        (spaces.Box(-1, 1, (1,)), TwoHeadedGaussianMLPPolicy, [0.25], [0.25]),
    ],
)
def test_garages_deterministic_rollout_takes_the_likeliest_action(space, kind, bias, expected):
    env = GymnasiumEnv(lambda: Echo(space, scale=0), 1)
    policy = kind(env.spec, ())
    policy.network[-1].bias.data = torch.tensor(bias)
    for _ in range(12):
        assert rollout(env, policy, deterministic=True)["actions"].tolist() == [expected]


def test_the_likeliest_action_of_other_distributions():
    values = torch.tensor([[-1.0, 0, 2]])
    assert likeliest_action(Independent(Normal(values, 1), 1)).equal(values)
    assert likeliest_action(Bernoulli(logits=values)).tolist() == [[0, 0, 1]]
