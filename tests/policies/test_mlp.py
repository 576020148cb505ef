import akro
import numpy as np
import pytest
import torch
from garage import EnvSpec
from garage.torch.modules import GaussianMLPTwoHeadedModule
from garage.torch.policies import GaussianMLPPolicy

from shsodm_garage.optim.autograd import read, write
from shsodm_garage.policies import DiagonalGaussianMLPPolicy, TwoHeadedGaussianMLPPolicy
from shsodm_garage.policies.anatomy import dissect
from shsodm_garage.sampling.actors import TanhMLPActor, make_actor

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
    assert isinstance(actor, TanhMLPActor)
    with actor.seeded(0) as act:
        draws = np.array([act(observations.numpy()) for _ in range(4000)])
    z = (draws - exact.mean.detach().numpy()) / exact.stddev.detach().numpy()
    np.testing.assert_allclose(z.mean(0), 0, atol=0.06)
    np.testing.assert_allclose(z.std(0), 1, atol=0.05)
