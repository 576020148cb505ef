"""g, H and F against dense float64 autograd, and against the linear-quadratic task's own."""

from functools import partial
from itertools import product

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
from shsodm_garage.estimators.critic import CriticDerivatives, CriticEstimator
from shsodm_garage.estimators.critic.actions import describe_actions
from shsodm_garage.estimators.critic.losses import PENALTY, CategoricalLoss, GaussianLoss
from shsodm_garage.estimators.critic.outputs import policy_outputs
from shsodm_garage.estimators.jacobians import AutogradJacobian
from shsodm_garage.optim import flatten, read, write
from tests.mdp import dense

CPU = torch.device("cpu")


def random_policy(kind, space):
    torch.manual_seed(0)
    spec = EnvSpec(akro.Box(-np.inf, np.inf, (3,)), space, 10)
    policy = kind(spec, hidden_sizes=(4, 3)).double()
    parameters = list(policy.parameters())
    write(parameters, 0.6 * torch.randn(len(read(parameters))).double())
    return policy, describe_actions(space, CPU), torch.randn(6, 3).double()


def distribution_at(policy, parameters, states):
    names = {id(parameter): name for name, parameter in policy.named_parameters()}

    def at(point):
        pieces = zip(parameters, point.split([p.numel() for p in parameters]), strict=True)
        return functional_call(policy, {names[id(p)]: x.view_as(p) for p, x in pieces}, states)[0]

    return at


def derivatives(policy, states, actions, make_loss):
    outputs = partial(policy_outputs, policy, states, actions)
    linearised = AutogradJacobian(outputs(), list(policy.parameters()))
    return CriticDerivatives(outputs, linearised, make_loss(linearised.outputs))


def check(here, outputs, loss, divergence):
    """`outputs` maps parameters to outputs, and the other two take outputs."""
    point = read(here.jacobian.parameters)
    chain, at = jacobian(lambda x: outputs(x).flatten(), point), outputs(point).detach()
    curvature, fisher = (
        chain.T @ hessian(function, at).view(at.numel(), -1) @ chain
        for function in (loss, divergence)
    )
    torch.testing.assert_close(here.gradient, jacobian(lambda x: loss(outputs(x)), point))
    torch.testing.assert_close(dense(here.hvp, point), curvature)
    assert here.fisher_norm(point) ** 2 == pytest.approx(float(point @ fisher @ point))
    scores = torch.stack([flatten(here.draw_scores(here.jacobian.parameters)) for _ in range(1500)])
    assert (scores.T @ scores / len(scores) / len(at) - fisher).norm() < 0.15 * fisher.norm()


@pytest.mark.parametrize(
    "kind", [DiagonalGaussianMLPPolicy, GaussianMLPPolicy, SquashedGaussianMLPPolicy]
)
def test_gaussian_derivatives_through_a_quadratic_critic(kind):
    """z = ±1 in each dimension has the normal's first three moments, which is all that Q needs."""
    policy, box, states = random_policy(kind, akro.Box(-50, 50, (2,)))
    linear, square = torch.randn(6, 2).double(), torch.randn(6, 2, 2).double()
    z = torch.tensor(list(product([1.0, -1.0], repeat=2))).double().repeat_interleave(6, 0)
    states, linear, square = states.repeat(4, 1), linear.repeat(4, 1), square.repeat(4, 1, 1)

    def q(actions):
        return (linear * actions).sum() + torch.einsum("ni,nij,nj", actions, square, actions)

    here = derivatives(
        policy, states, box, lambda x: GaussianLoss(x, z, partial(jacobian, q), box, 0.3)
    )
    at, point = (
        distribution_at(policy, here.jacobian.parameters, states),
        read(here.jacobian.parameters),
    )
    before = at(point)

    def exact_loss(x):
        mean, log_std = x.chunk(2, 1)
        value = q(mean) + (square.diagonal(dim1=1, dim2=2) * (2 * log_std).exp()).sum()
        return (-value / here.loss.unit - 0.3 * log_std.sum()) / 24

    def divergence(x):
        return kl_divergence(before.base_dist, Normal(x[:, :2], x[:, 2:].exp())).sum() / 24

    check(here, lambda x: torch.cat([at(x).mean, at(x).stddev.log()], 1), exact_loss, divergence)
    assert here.loss.entropy == pytest.approx(before.entropy().mean().item())
    write(here.jacobian.parameters, point + 0.1)
    assert here.divergence() == pytest.approx(
        kl_divergence(before, policy(states)[0]).mean().item()
    )


def test_squashed_derivatives_are_those_of_the_soft_value_at_the_same_draws():
    policy, box, states = random_policy(SquashedGaussianMLPPolicy, akro.Box(-1, 1, (2,)))
    box.is_squashed, z, weights = True, torch.randn(6, 2).double(), torch.randn(6, 2).double()

    def q(actions):
        return (weights * actions).sum(1).sin().sum()

    here = derivatives(
        policy, states, box, lambda x: GaussianLoss(x, z, partial(jacobian, q), box, 0.3)
    )
    at = distribution_at(policy, here.jacobian.parameters, states)

    def soft_loss(point):
        squashed = at(point)
        gaussian = squashed.base_dist
        actions = [(gaussian.mean + side * gaussian.stddev * z).tanh() for side in (1, -1)]
        return sum(0.3 * squashed.log_prob(a).sum() - q(a) / here.loss.unit for a in actions) / 12

    torch.testing.assert_close(here.gradient, jacobian(soft_loss, read(here.jacobian.parameters)))


def test_an_action_past_its_bound_is_pulled_back():
    box, outputs = describe_actions(akro.Box(-2, 2, (2,)), CPU), torch.tensor([[3.0, 1, -9, -9]])
    loss = GaussianLoss(outputs, torch.ones(1, 2), torch.zeros_like, box, 0)
    assert loss.slope[0, :2].tolist() == pytest.approx([PENALTY / 4, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "space"),
    [(CategoricalMLPPolicy, akro.Discrete(4)), (MultiCategoricalMLPPolicy, Choices([2, 3]))],
)
def test_discrete_derivatives_are_exact(kind, space):
    policy, choices, states = random_policy(kind, space)
    values, alpha = torch.randn(6, choices.size).double(), 0.3
    here = derivatives(policy, states, choices, lambda x: CategoricalLoss(x, values, alpha))
    at = distribution_at(policy, here.jacobian.parameters, states)
    numbers = choices.number(choices.all.view(choices.size, -1))
    assert numbers.flatten().tolist() == list(range(choices.size))

    def log_probs(x):
        return torch.stack([at(x).log_prob(action) for action in choices.all], 1)

    def exact_loss(x):
        return (x.softmax(1) * (alpha * x.log_softmax(1) - values / here.loss.unit)).sum() / 6

    def divergence(x):
        return -(here.jacobian.outputs.exp() * x.log_softmax(1)).sum() / 6

    check(here, log_probs, exact_loss, divergence)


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


def exact_slopes(gain, states, actions):
    following = states @ torch.tensor(A).T + actions @ torch.tensor(B).T
    return -2 * CONTROL_COST * actions - 2 * DISCOUNT * following @ cost_to_go(gain) @ torch.tensor(
        B
    )


def linear_policy(gain):
    env = GymnasiumEnv(LinearQuadratic(), 30)
    policy = DiagonalGaussianMLPPolicy(env.spec, hidden_sizes=(), init_std=STD).double()
    policy.network[0].weight.data.copy_(gain)
    policy.log_std.data.fill_(np.log(STD))
    return env, policy


def through_exact_values(gain, states, z):
    env, policy = linear_policy(gain)
    box = describe_actions(env.action_space, CPU)
    slopes = partial(exact_slopes, gain, states)
    return derivatives(policy, states, box, lambda x: GaussianLoss(x, z, slopes, box, 0))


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
        torch.testing.assert_close(here.loss.unit * here.gradient[2:10], gradient)
    curvature = here.loss.unit * dense(here.hvp, here.gradient)[2:10, 2:10]
    torch.testing.assert_close(curvature, hessian(discounted_cost, best).view(8, 8))


def test_a_fitted_critic_gives_roughly_the_exact_g_and_h():
    torch.manual_seed(0)
    gain = torch.tensor(np.kron(np.eye(2), [[-0.3, -0.5]]))
    env, policy = linear_policy(gain)
    estimator = CriticEstimator(
        env.spec,
        policy,
        discount=DISCOUNT,
        critic_hidden_sizes=(64, 64),
        critic_learning_rate=3e-3,
        critic_updates=50,
        step_states=2500,
    )
    estimator.add(BatchedSampler(policy, env, seed=0).obtain_samples(0, 20_000))
    estimator.exploration.alpha = 0
    for _ in range(20):
        estimator.fit(policy)
    here = estimator.derivatives(policy)
    exact = through_exact_values(gain, here.outputs.args[1], torch.randn(2500, 2).double())
    for part, error in ((lambda d: d.gradient, 0.35), (lambda d: dense(d.hvp, d.gradient), 0.7)):
        ours, truth = (d.loss.unit * part(d) for d in (here, exact))
        assert (ours - truth).norm() < error * truth.norm()
