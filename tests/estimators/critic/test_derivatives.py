"""g, H and F against dense float64 autograd, and against the linear-quadratic task's own."""

from functools import partial
from itertools import product
from unittest import mock

import akro
import numpy as np
import pytest
import torch
from garage import EnvSpec
from garage.torch.policies import GaussianMLPPolicy
from torch.autograd.functional import hessian, jacobian
from torch.distributions import Normal, kl_divergence
from torch.func import functional_call

from benchmarks.rl.curvature import CONTROL_COST, A, B, LinearQuadratic
from shsodm_garage import (
    BatchedSampler,
    CategoricalMLPPolicy,
    DiagonalGaussianMLPPolicy,
    GymnasiumEnv,
    MultiCategoricalMLPPolicy,
    SquashedGaussianMLPPolicy,
)
from shsodm_garage.envs.spaces import Choices
from shsodm_garage.estimators.critic import CriticEstimator
from shsodm_garage.estimators.critic.constants import BOUND_PENALTY
from shsodm_garage.estimators.critic.continuous import ContinuousActions
from shsodm_garage.estimators.critic.derivatives import CriticDerivatives
from shsodm_garage.estimators.critic.discrete import DiscreteActions
from shsodm_garage.hyperparameters import CriticSettings
from shsodm_garage.optim import read, write
from tests.mdp import dense

CPU = torch.device("cpu")


def random_policy(kind, space):
    torch.manual_seed(0)
    spec = EnvSpec(akro.Box(-np.inf, np.inf, (3,)), space, 10)
    policy = kind(spec, hidden_sizes=(4, 3)).double()
    parameters = list(policy.parameters())
    write(parameters, 0.6 * torch.randn(len(read(parameters))).double())
    return policy, torch.randn(6, 3).double()


def distribution_at(policy, states, point):
    names, parameters = zip(*policy.named_parameters(), strict=True)
    pieces = zip(names, parameters, point.split([p.numel() for p in parameters]), strict=True)
    return functional_call(policy, {name: x.view_as(p) for name, p, x in pieces}, states)[0]


class Exact:
    """Stands for the critics, with Q a function of the states and the actions' features."""

    def __init__(self, q, size):
        self.values = lambda inputs: q(*inputs.tensor_split([size], 1))

    def slopes(self, inputs, count):
        with torch.enable_grad():
            return jacobian(lambda x: self.values(x).sum(), inputs)[:, -count:]


class Precise(ContinuousActions):
    def features(self, actions):
        return (self.clip(actions) - self.centre) / self.unit


def gaussian(policy, states, q, alpha, z):
    box = Precise(policy._env_spec.action_space, 1, CPU)
    critics = Exact(lambda s, a: q(s, a * box.unit + box.centre), states.shape[1])
    with mock.patch("torch.randn_like", return_value=z):
        return CriticDerivatives(policy, states, lambda x: box.loss(x, critics, states, alpha))


def check(here, point, outputs, loss, divergence):
    """`outputs` maps parameters to outputs, and the other two take outputs."""
    chain, at = jacobian(lambda x: outputs(x).flatten(), point), outputs(point).detach()
    curvature, fisher = (
        chain.T @ hessian(function, at).view(at.numel(), -1) @ chain
        for function in (loss, divergence)
    )
    torch.testing.assert_close(here.gradient, jacobian(lambda x: loss(outputs(x)), point))
    torch.testing.assert_close(dense(here.hvp, point), curvature)
    torch.testing.assert_close(dense(here.fvp, point), fisher)
    there = outputs(point + 0.1)
    expected = (divergence(there) - divergence(at)).item(), (loss(at) - loss(there)).item()
    assert here.measure(torch.full_like(point, 0.1)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "kind", [DiagonalGaussianMLPPolicy, GaussianMLPPolicy, SquashedGaussianMLPPolicy]
)
def test_gaussian_derivatives_through_a_quadratic_critic(kind):
    """z = ±1 in each dimension has the normal's first three moments, which is all that Q needs."""
    policy, states = random_policy(kind, akro.Box(-400, 624, (2,)))
    linear, square = torch.randn(6, 2).double(), torch.randn(6, 2, 2).double()
    z = torch.tensor(list(product([1.0, -1.0], repeat=2))).double().repeat_interleave(6, 0)
    states, linear, square = states.repeat(4, 1), linear.repeat(4, 1), square.repeat(4, 1, 1)

    def q(_, actions):
        return (linear * actions).sum(1) + torch.einsum("ni,nij,nj->n", actions, square, actions)

    here, point = gaussian(policy, states, q, 0.3, z), read(list(policy.parameters()))
    at = partial(distribution_at, policy, states)
    before = at(point)

    def exact_loss(x):
        mean, log_std = x.chunk(2, 1)
        noise = (square.diagonal(dim1=1, dim2=2) * (2 * log_std).exp()).sum()
        return -(q(states, mean).sum() + noise + 0.3 * log_std.sum()) / 24

    def divergence(x):
        return kl_divergence(before.base_dist, Normal(x[:, :2], x[:, 2:].exp())).sum() / 24

    def outputs(x):
        return torch.cat([at(x).mean, at(x).stddev.log()], 1)

    check(here, point, outputs, exact_loss, divergence)
    in_halves = before.entropy().mean().item() - 2 * np.log(512)
    assert here.loss.entropy == pytest.approx(in_halves)


def test_squashed_derivatives_are_those_of_the_soft_value_at_the_same_draws():
    policy, states = random_policy(SquashedGaussianMLPPolicy, akro.Box(-1, 1, (2,)))
    z, weights = torch.randn(6, 2).double(), torch.randn(6, 2).double()

    def q(_, actions):
        return (weights * actions).sum(1).sin()

    def soft_loss(point):
        squashed = distribution_at(policy, states, point)
        normal = squashed.base_dist
        actions = [(normal.mean + side * normal.stddev * z).tanh() for side in (1, -1)]
        return sum((0.3 * squashed.log_prob(a) - q(states, a)).sum() for a in actions) / 12

    here, point = gaussian(policy, states, q, 0.3, z), read(list(policy.parameters()))
    torch.testing.assert_close(here.gradient, jacobian(soft_loss, point))
    gain = soft_loss(point) - soft_loss(point - 0.01)
    assert here.measure(torch.full_like(point, -0.01)).gain == pytest.approx(gain.item())


@pytest.mark.parametrize("high", [1, 4])
def test_a_draws_log_density_is_in_halves_of_the_interval(high):
    policy, states = random_policy(SquashedGaussianMLPPolicy, akro.Box(-high, high, (2,)))
    distribution = policy(states)[0]
    actions, ours = ContinuousActions(policy._env_spec.action_space, 1, CPU).draw(distribution)
    torch.testing.assert_close(ours, distribution.log_prob(actions) + 2 * np.log(high))


def test_an_action_past_its_bound_is_pulled_back():
    policy, states = random_policy(DiagonalGaussianMLPPolicy, akro.Box(-2, 2, (2,)))
    policy.network[-1].weight.data.zero_()
    policy.network[-1].bias.data = torch.tensor([3.0, 1]).double()
    loss = gaussian(policy, states, lambda _, a: a.sum(1), 0.5, torch.zeros(6, 2).double()).loss
    assert loss.slope[0, :2].tolist() == pytest.approx([0.5 * BOUND_PENALTY / 4, -1])


@pytest.mark.parametrize(
    ("kind", "space", "sizes"),
    [
        (CategoricalMLPPolicy, akro.Discrete(5), (5,)),
        (MultiCategoricalMLPPolicy, Choices([2, 3]), (2, 3)),
    ],
)
def test_discrete_derivatives_are_exact_where_the_parts_values_add_up(kind, space, sizes):
    policy, states = random_policy(kind, space)
    values, point = torch.randn(6, 5).double(), read(list(policy.parameters()))
    actions, critics = DiscreteActions(sizes, CPU), Exact(lambda _, a: (values * a).sum(1), 3)
    here = CriticDerivatives(policy, states, lambda x: actions.loss(x, critics, states, 0.3))

    def normalised(logits):
        return torch.cat([part.log_softmax(1) for part in logits.split(sizes, 1)], 1)

    def outputs(x):
        distribution = distribution_at(policy, states, x)
        logits = getattr(distribution, "base_dist", distribution).logits
        return logits.view(6, len(sizes), -1)[:, actions.is_choice]

    def exact_loss(x):
        return (normalised(x).exp() * (0.3 * normalised(x) - values)).sum() / 6

    def divergence(x):
        return -(outputs(point).exp() * normalised(x)).sum() / 6

    check(here, point, outputs, exact_loss, divergence)


def test_where_the_parts_interact_the_gradients_mean_is_exact():
    policy, states = random_policy(MultiCategoricalMLPPolicy, Choices([2, 3]))
    table, many = torch.randn(2, 3).double(), states[:1].repeat(20_000, 1)
    critics = Exact(lambda _, a: ((a[:, :2] @ table) * a[:, 2:]).sum(1), 3)
    actions = DiscreteActions((2, 3), CPU)
    ours = CriticDerivatives(policy, many, lambda x: actions.loss(x, critics, many, 0)).gradient

    def enumerated(x):
        at = distribution_at(policy, states[:1], x)
        return -sum(table[a] * at.log_prob(torch.tensor(a)).exp()[0] for a in np.ndindex(2, 3))

    exact = jacobian(enumerated, read(list(policy.parameters())))
    assert (ours - exact).norm() < 0.03 * exact.norm()


DISCOUNT, STD = 0.9, 0.5


def cost_to_go(gain):
    """P of the cost xᵀPx under u = gain · x, from the Lyapunov equation."""
    loop, eye = torch.tensor(A) + torch.tensor(B) @ gain, torch.eye(4).double()
    stage, back = eye + CONTROL_COST * gain.T @ gain, loop.T.contiguous()
    system = torch.eye(16).double() - DISCOUNT * torch.kron(back, back)
    return torch.linalg.solve(system, stage.flatten()).view(4, 4)


def discounted_cost(gain):
    """From x ∼ N(0, I), with noise on every action, less a constant."""
    p, b = cost_to_go(gain), torch.tensor(B)
    return p.trace() + DISCOUNT / (1 - DISCOUNT) * STD**2 * (b.T @ p @ b).trace()


def exact_values(gain, states, actions):
    following = states @ torch.tensor(A).T + actions @ torch.tensor(B).T
    later = ((following @ cost_to_go(gain)) * following).sum(1)
    return -CONTROL_COST * actions.square().sum(1) - DISCOUNT * later


def linear_policy(gain):
    env = GymnasiumEnv(LinearQuadratic(), 30)
    policy = DiagonalGaussianMLPPolicy(env.spec, hidden_sizes=(), init_std=STD).double()
    policy.network[0].weight.data.copy_(gain)
    policy.log_std.data.fill_(np.log(STD))
    return env, policy


def through_exact_values(gain, states, z):
    return gaussian(linear_policy(gain)[1], states, partial(exact_values, gain), 0, z)


def test_with_exact_values_g_is_the_returns_gradient_and_at_the_optimum_h_its_hessian():
    a, b = torch.tensor(A), torch.tensor(B)
    start = best = torch.tensor(np.kron(np.eye(2), [[-0.3, -0.5]]))
    for _ in range(20):  # Policy iteration.
        p = DISCOUNT * cost_to_go(best)
        best = -torch.linalg.solve(CONTROL_COST * torch.eye(2) + b.T @ p @ b, b.T @ p @ a)
    for gain in (start, best):
        # States with the second moments of the discounted visits, each with every z of ±1.
        loop, now, visits = a + b @ gain, torch.eye(4).double(), 0
        for time in range(400):
            visits, now = visits + DISCOUNT**time * now, loop @ now @ loop.T + STD**2 * b @ b.T
        axes = 2 * torch.linalg.cholesky(visits).T
        z = torch.tensor(list(product([1.0, -1.0], repeat=2))).double().repeat_interleave(8, 0)
        here = through_exact_values(gain, torch.cat([axes, -axes]).repeat(4, 1), z)
        gradient = jacobian(discounted_cost, gain).flatten()
        torch.testing.assert_close(here.gradient[2:10], gradient)
    curvature = dense(here.hvp, here.gradient)[2:10, 2:10]
    torch.testing.assert_close(curvature, hessian(discounted_cost, best).view(8, 8))


def test_a_fitted_critic_gives_roughly_the_exact_g_and_h():
    torch.manual_seed(0)
    gain = torch.tensor(np.kron(np.eye(2), [[-0.3, -0.5]]))
    env, policy = linear_policy(gain)
    sizes = {"critic_hidden_sizes": (64, 64), "critic_updates": 50, "critic_minibatch_size": 256}
    estimator = CriticEstimator(env.spec, CriticSettings(discount=DISCOUNT, **sizes), CPU)
    estimator.add(BatchedSampler(policy, env, seed=0).obtain_samples(0, 20_000))
    estimator.temperature = 0
    for _ in range(20):
        estimator.fit(policy)
    here = estimator.derivatives(policy, estimator.replay.sample(2500, CPU).offsets)
    exact = through_exact_values(gain, here.observations, torch.randn(2500, 2).double())
    for part, error in ((lambda d: d.gradient, 0.35), (lambda d: dense(d.hvp, d.gradient), 0.7)):
        ours, truth = estimator.rewards.scale * part(here), part(exact)
        assert (ours - truth).norm() < error * truth.norm()
