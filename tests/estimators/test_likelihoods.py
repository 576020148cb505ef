import copy

import akro
import pytest
import torch
from garage import EnvSpec
from garage.torch.policies import GaussianMLPPolicy
from torch.autograd.functional import hessian, jacobian
from torch.distributions import MultivariateNormal, kl_divergence
from torch.func import functional_call

from shsodm_garage.envs.spaces import Choices
from shsodm_garage.estimators import Batch, PolicyDerivatives, likelihood
from shsodm_garage.estimators.trajectory.closed_form import ClosedFormLikelihood
from shsodm_garage.optim import read, write
from shsodm_garage.policies import (
    CategoricalMLPPolicy,
    DiagonalGaussianMLPPolicy,
    MultiCategoricalMLPPolicy,
    TwoHeadedGaussianMLPPolicy,
)
from tests.mdp import dense

BOX = EnvSpec(akro.Box(-9, 9, shape=(3,)), akro.Box(-1, 1, shape=(2,)), 9)
DISCRETE = EnvSpec(akro.Box(-9, 9, shape=(3,)), akro.Discrete(3), 9)
CHOICES = EnvSpec(akro.Box(-9, 9, shape=(3,)), Choices([3, 2]), 9)


class Correlated(DiagonalGaussianMLPPolicy):
    def forward(self, observations):
        normal = super().forward(observations)[0]
        factor = normal.stddev.diag_embed() + torch.tensor([[0, 0], [0.3, 0]])
        return MultivariateNormal(normal.mean, scale_tril=factor), {}


class Subclassed(CategoricalMLPPolicy):
    pass


def edited(edit):
    policy = DiagonalGaussianMLPPolicy(BOX, (3, 3))
    edit(policy)
    return policy


def tie_layers(policy):
    policy.network[2] = policy.network[0]


def add_unused_parts(policy):
    policy.temperature = torch.nn.Parameter(torch.ones(2))
    policy.value = torch.nn.Sequential(torch.nn.Tanh(), torch.nn.Linear(2, 2))


# With whether each takes the closed form.
POLICIES = {
    "garage": (lambda: GaussianMLPPolicy(BOX, (4, 3)), True),
    "garage, linear": (lambda: GaussianMLPPolicy(BOX, ()), True),
    "diagonal": (lambda: DiagonalGaussianMLPPolicy(BOX, (3, 4, 2), 1, True), True),
    "two heads": (lambda: TwoHeadedGaussianMLPPolicy(BOX, (4, 3)), True),
    "two heads, linear": (lambda: TwoHeadedGaussianMLPPolicy(BOX, ()), True),
    "tied layers": (lambda: edited(tie_layers), False),
    "unused parts": (lambda: edited(add_unused_parts), False),
    "garage, softplus": (lambda: GaussianMLPPolicy(BOX, (4,), torch.nn.Softplus), False),
    "garage, layer norm": (lambda: GaussianMLPPolicy(BOX, (4,), layer_normalization=True), False),
    "garage, clamped": (lambda: GaussianMLPPolicy(BOX, (4,), min_std=9.0), False),
    "garage, fixed std": (lambda: GaussianMLPPolicy(BOX, (4,), learn_std=False, init_std=2), False),
    "categorical": (lambda: CategoricalMLPPolicy(DISCRETE, (4, 3)), True),
    "categorical, linear": (lambda: CategoricalMLPPolicy(DISCRETE, ()), True),
    "categorical, subclassed": (lambda: Subclassed(DISCRETE, (4,)), False),
    "several choices": (lambda: MultiCategoricalMLPPolicy(CHOICES, (3,)), False),
    "correlated": (lambda: Correlated(BOX, (4,)), False),
}


@pytest.mark.parametrize("name", POLICIES)
def test_products_match_dense_derivatives_of_the_policy(name):
    torch.manual_seed(0)
    make, is_closed_form = POLICIES[name]
    policy = make().double()
    names, parameters = zip(*policy.named_parameters(), strict=True)
    point = 0.5 * torch.randn_like(read(parameters))
    write(parameters, point)
    observations, weights, outer = torch.randn(7, 3).double(), *torch.randn(2, 7).double()
    if name == "diagonal":
        policy.network[0].update(3 * observations + 1)
    with torch.no_grad():
        fixed = policy(observations)[0]
        actions = fixed.sample()

    def distribution(x):
        pieces = x.split([p.numel() for p in parameters])
        values = {n: v.view_as(p) for n, v, p in zip(names, pieces, parameters, strict=True)}
        return functional_call(copy.deepcopy(policy), values, observations)[0]

    ours = likelihood(policy, observations, actions)
    assert isinstance(ours, ClosedFormLikelihood) == is_closed_form
    scores = jacobian(lambda x: distribution(x).log_prob(actions), point)
    curvature = hessian(lambda x: weights @ distribution(x).log_prob(actions), point)
    fisher = hessian(lambda x: kl_divergence(fixed, distribution(x)).mean(), point)
    torch.testing.assert_close(ours.log_probs, fixed.log_prob(actions))
    torch.testing.assert_close(ours.weigh(weights), weights @ scores)
    torch.testing.assert_close(
        dense(lambda v: ours.hvp(v, outer.mul), point), curvature + scores.T * outer @ scores
    )
    torch.testing.assert_close(dense(ours.fisher(), point), fisher)
    if is_closed_form:
        some = likelihood(policy, observations[::3], actions[::3])
        torch.testing.assert_close(ours.fisher(3)(point), some.fisher()(point))


@pytest.mark.parametrize("form", ["trajectory", "causal", "step", "phi", "zero"])
@pytest.mark.parametrize("name", ["diagonal", "two heads", "categorical", "several choices"])
def test_products_stay_on_the_meta_device(name, form):
    """Meta tensors hold no data and refuse to mix with CPU ones, so any trip to the host raises."""
    policy, observations = POLICIES[name][0](), torch.randn(6, 3)
    actions, index = policy(observations)[0].sample(), torch.arange(6)
    batch = Batch(observations, actions, torch.ones(6), index // 3).to("meta")
    estimate = PolicyDerivatives(policy.to("meta"), batch, form)
    for result in (
        estimate.hvp(estimate.gradient),
        estimate.likelihood.fisher()(estimate.gradient),
    ):
        assert result.is_meta
        assert result.shape == estimate.gradient.shape
