"""g, H and F against dense float64 autograd, and against the linear-quadratic task's own."""

from itertools import product

import akro
import numpy as np
import pytest
import torch
from garage import EnvSpec
from garage.torch.policies import GaussianMLPPolicy
from torch.autograd.functional import hessian, jacobian
from torch.distributions import kl_divergence
from torch.func import functional_call

from benchmarks.rl.curvature import CONTROL_COST, A, B, LinearQuadratic
from shsodm_garage import (
    BatchedSampler,
    CategoricalMLPPolicy,
    DiagonalGaussianMLPPolicy,
    GymnasiumEnv,
    MultiCategoricalMLPPolicy,
    TwoHeadedGaussianMLPPolicy,
)
from shsodm_garage.envs.spaces import Choices
from shsodm_garage.estimators.critic import CriticDerivatives, CriticEstimator, exploration
from shsodm_garage.estimators.critic.actions import describe_actions
from shsodm_garage.estimators.critic.losses import PENALTY, CategoricalLoss, GaussianLoss
from shsodm_garage.estimators.critic.outputs import linearise
from shsodm_garage.optim import read, write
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


def check(here, point, outputs, loss, divergence):
    """`outputs` maps parameters to outputs, and the other two take outputs."""
    chain, at = jacobian(lambda x: outputs(x).flatten(), point), outputs(point).detach()
    torch.testing.assert_close(here.gradient, jacobian(lambda x: loss(outputs(x)), point))
    for product_, function in ((here.hvp, loss), (here.fisher, divergence)):
        inner = hessian(function, at).view(at.numel(), -1)
        torch.testing.assert_close(dense(product_, point), chain.T @ inner @ chain)


@pytest.mark.parametrize(
    "kind", [DiagonalGaussianMLPPolicy, GaussianMLPPolicy, TwoHeadedGaussianMLPPolicy]
)
def test_gaussian_derivatives_through_a_quadratic_critic(kind):
    """z = ±1 in each dimension has the normal's first three moments, which is all that Q needs."""
    policy, box, states = random_policy(kind, akro.Box(-0.5, 0.5, (2,)))
    linear, square = torch.randn(6, 2).double(), torch.randn(6, 2, 2).double()
    z = torch.tensor(list(product([1.0, -1.0], repeat=2))).double().repeat_interleave(6, 0)
    states, linear, square = states.repeat(4, 1), linear.repeat(4, 1), square.repeat(4, 1, 1)

    def q(actions):
        return (linear * actions).sum() + torch.einsum("ni,nij,nj", actions, square, actions)

    linearised, std = linearise(policy, states, box)
    mean = linearised.outputs
    assert (mean.abs() > 0.5).any()
    up, down = (jacobian(q, mean + side * std * z) for side in (1, -1))
    loss = GaussianLoss(mean, std, z, up, down, box)
    here = CriticDerivatives(policy, states, box, linearised, loss)
    at = distribution_at(policy, here.parameters, states)

    def exact_loss(x):
        return (
            -q(x) / loss.unit + PENALTY / 2 * ((x - x.clamp(-0.5, 0.5)) / 0.5).square().sum()
        ) / 24

    point = read(here.parameters)
    check(
        here,
        point,
        lambda x: at(x).mean,
        exact_loss,
        lambda x: ((x - mean) / std).square().sum() / 48,
    )
    costs = -(square.diagonal(dim1=1, dim2=2) * std**2).mean(0)
    torch.testing.assert_close(loss.noise_costs, costs)
    before = at(point)
    write(here.parameters, point + 0.1)
    assert here.divergence() == pytest.approx(
        kl_divergence(before, policy(states)[0]).mean().item()
    )


@pytest.mark.parametrize(
    ("kind", "space"),
    [(CategoricalMLPPolicy, akro.Discrete(4)), (MultiCategoricalMLPPolicy, Choices([2, 3]))],
)
def test_discrete_derivatives_are_exact(kind, space):
    policy, choices, states = random_policy(kind, space)
    values, temperature = torch.randn(6, choices.size).double(), 0.3
    linearised, _ = linearise(policy, states, choices)
    loss = CategoricalLoss(linearised.outputs, values, temperature)
    here = CriticDerivatives(policy, states, choices, linearised, loss)
    at = distribution_at(policy, here.parameters, states)
    numbers = choices.number(choices.all.view(choices.size, -1))
    assert numbers.flatten().tolist() == list(range(choices.size))

    def log_probs(x):
        return torch.stack([at(x).log_prob(action) for action in choices.all], 1)

    def exact_loss(x):
        return (x.softmax(1) * (temperature * x.log_softmax(1) - values)).sum() / 6 / loss.unit

    def divergence(x):
        return -(linearised.outputs.exp() * x.log_softmax(1)).sum() / 6

    check(here, read(here.parameters), log_probs, exact_loss, divergence)


def test_the_temperature_gives_the_scheduled_entropy_among_allowed_actions():
    torch.manual_seed(0)
    values, log_probs = 1e-4 * torch.randn(200, 5), torch.zeros(200, 5)
    values[:, 0], log_probs[:, 0] = 9.0, -80.0
    temperature = exploration.temperature(values, log_probs, steps=0)
    entropy = torch.distributions.Categorical(logits=values[:, 1:] / temperature).entropy().mean()
    assert entropy / np.log(4) == pytest.approx(exploration.ENTROPY_SHARE.start, abs=0.01)


@pytest.mark.parametrize("kind", [DiagonalGaussianMLPPolicy, TwoHeadedGaussianMLPPolicy])
def test_sigma_can_be_set_wherever_it_comes_from(kind):
    torch.manual_seed(0)
    policy = kind(EnvSpec(akro.Box(-1, 1, (3,)), akro.Box(-1, 1, (2,)), 10), (8,), init_std=0.5)
    states, goal = torch.randn(200, 3), torch.tensor([0.45, 0.55])
    before = policy(states)[0].mean
    exploration.set_std(policy, states, goal)
    after = policy(states)[0]
    torch.testing.assert_close(after.stddev, goal.expand(200, 2), atol=0.01, rtol=0)
    torch.testing.assert_close(after.mean, before, atol=0.005, rtol=0)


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
    linearised, std = linearise(policy, states, box)
    mean = linearised.outputs
    up, down = (exact_slopes(gain, states, mean + side * std * z) for side in (1, -1))
    return CriticDerivatives(
        policy, states, box, linearised, GaussianLoss(mean, std, z, up, down, box)
    )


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
        torch.testing.assert_close(here.loss.unit * here.gradient[:8], gradient)
    curvature = here.loss.unit * dense(here.hvp, here.gradient)[:8, :8]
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
    for _ in range(20):
        estimator.fit(policy)
    here = estimator.derivatives(policy)
    exact = through_exact_values(gain, here.observations, torch.randn(2500, 2).double())
    for part, error in ((lambda d: d.gradient, 0.35), (lambda d: dense(d.hvp, d.gradient), 0.7)):
        ours, truth = (d.loss.unit * part(d) for d in (here, exact))
        assert (ours - truth).norm() < error * truth.norm()
