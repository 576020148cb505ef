import numpy as np
import pytest
import torch
from garage import EpisodeBatch
from garage.np.baselines import LinearFeatureBaseline

from shsodm_garage.estimators import PolicyDerivatives, RecursivePolicyEstimate
from shsodm_garage.optim import flatten
from tests import mdp

# Two products find any error in H that all twelve would, in a sixth of the time.
PROBES = torch.randn(2, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def make_baseline(fitted):
    baseline = LinearFeatureBaseline(mdp.SPEC)
    if fitted:  # Any coefficients will do, the time features' included.
        baseline.set_param_values(np.array([1.0, -2, 0.5, 0.3, 90, 7, 1, 0.4]))
    return baseline


def batch_of(episodes, fitted=True):
    return mdp.EXACT(episodes, make_baseline(fitted), torch.float64)[0]


def probed(estimate):
    return estimate.gradient, torch.stack([estimate.hvp(probe) for probe in PROBES])


def exact(policy):
    gradient, hessian = mdp.exact_derivatives(policy)
    return gradient, PROBES @ hessian


def expectation(policy, estimator):
    terms = [(chance, estimator(episode)) for chance, episode in mdp.all_episodes(policy)]
    assert sum(chance for chance, _ in terms) == pytest.approx(1)
    return tuple(sum(chance * pair[i] for chance, pair in terms) for i in range(2))


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize("hessian", ["trajectory", "causal"])
def test_expectation_is_the_true_gradient_and_hessian(hessian, fitted):
    policy = mdp.make_policy()
    mean = expectation(
        policy, lambda e: probed(PolicyDerivatives(policy, batch_of(e, fitted), hessian))
    )
    torch.testing.assert_close(mean, exact(policy), rtol=0, atol=1e-12)


@pytest.mark.parametrize("hessian", ["trajectory", "causal", "step", "phi", "zero"])
def test_batch_of_unequal_episodes_matches_the_formula(hessian):
    policy = mdp.make_policy()
    episodes = [episode for _, episode in mdp.all_episodes(policy)][::7]
    episodes.append(mdp.to_batch([1, mdp.END], [1]))
    assert {episode.lengths[0] for episode in episodes} == {1, 2, 3}
    batch = batch_of(EpisodeBatch.concatenate(*episodes))
    singles = torch.cat([batch_of(episode).weights for episode in episodes])
    torch.testing.assert_close(batch.weights, singles / len(episodes))

    def log_probs(x):
        hidden = torch.tanh(batch.observations @ x[:4].view(2, 2).T + x[4:6])
        logits = hidden @ x[6:10].view(2, 2).T + x[10:]
        return logits.log_softmax(1).gather(1, batch.actions[:, None])[:, 0]

    point, w = torch.nn.utils.parameters_to_vector(policy.parameters()).detach(), batch.weights
    scores = torch.autograd.functional.jacobian(log_probs, point)
    curvature = torch.autograd.functional.hessian(lambda x: w @ log_probs(x), point)
    t, u = torch.meshgrid(torch.arange(len(w)), torch.arange(len(w)), indexing="ij")
    pairs = {
        "trajectory": (w[t] + w[u]) / 2,
        "causal": w[torch.maximum(t, u)] * 0.5 ** (t - u).abs(),
        "step": w.diag(),
    }.get(hessian, 0 * w[t]) * (batch.episode[t] == batch.episode[u])
    expected = -(curvature + scores.T @ pairs @ scores) * (hessian != "zero")
    actual = probed(PolicyDerivatives(policy, batch, hessian, trace=0.5))
    torch.testing.assert_close(actual, (-w @ scores, PROBES @ expected))


def recursion_after(steps, hessian="trajectory", **options):
    recursion = RecursivePolicyEstimate(3, hessian, **options)
    for policy, episode in steps:
        batch = batch_of(episode)
        recursion.update(policy, batch, PolicyDerivatives(policy, batch, hessian))
    return recursion


@pytest.mark.parametrize("hessian", ["trajectory", "causal"])
def test_recursion_adds_an_unbiased_difference(hessian):
    """So by induction v_k and H_k are unbiased, as v_0 and H_0 are."""
    old, new = mdp.make_policy(), mdp.make_policy(shift=0.4 * torch.arange(12).cos())
    first = (old, mdp.all_episodes(old)[5][1])
    start = probed(recursion_after([first], hessian))
    mean = expectation(new, lambda e: probed(recursion_after([first, (new, e)], hessian)))
    for i in range(2):
        change = exact(new)[i] - exact(old)[i]
        assert change.norm() > 0.01
        torch.testing.assert_close(mean[i] - start[i], change, rtol=0, atol=1e-12)


def test_recursion_beats_the_plain_estimator_for_the_same_samples():
    """Exact mean squared errors at x_1, for 100 episodes split 90 + 10, or 50 + 50."""
    old, new = mdp.make_policy(), mdp.make_policy(shift=0.02 * torch.arange(12).cos())
    first = (old, mdp.all_episodes(old)[5][1])

    def variances(policy, steps):
        pairs = [(c, probed(recursion_after(steps(e)))) for c, e in mdp.all_episodes(policy)]
        means = [sum(c * pair[i] for c, pair in pairs) for i in range(2)]
        return np.array(
            [sum(c * (p[i] - means[i]).square().sum() for c, p in pairs) for i in (0, 1)]
        )

    restart, plain = variances(old, lambda e: [(old, e)]), variances(new, lambda e: [(new, e)])
    difference = variances(new, lambda e: [first, (new, e)])
    assert (restart / 90 + difference / 10 < 0.7 * plain / 50).all()


def test_recursion_holds_one_period_and_clips_weights():
    old, new = mdp.make_policy(), mdp.make_policy(seed=1)
    episode = max(mdp.all_episodes(old), key=lambda pair: pair[0])[1]
    sizes = [len(recursion_after([(old, episode)] * k).history) for k in range(1, 8)]
    assert sizes == [1, 2, 3, 1, 2, 3, 1]
    free = recursion_after([(old, episode), (new, episode)]).mean_weight
    clipped = recursion_after([(old, episode), (new, episode)], max_weight=free / 2).mean_weight
    assert clipped == pytest.approx(free / 2)


def test_step_weights_give_the_change_in_the_surrogates_gradient():
    old, new = mdp.make_policy(), mdp.make_policy(seed=1)
    episode = mdp.to_batch([1, 0, 0, 1], [0, 1, 0])
    batch = batch_of(episode)

    def surrogate_gradient(policy):
        here, there = (p(batch.observations)[0].log_prob(batch.actions) for p in (new, policy))
        loss = -batch.weights @ (there - here.detach()).exp()
        return flatten(torch.autograd.grad(loss, list(policy.parameters())))

    first = recursion_after([(old, episode)]).gradient
    second = recursion_after([(old, episode), (new, episode)], importance="step").gradient
    torch.testing.assert_close(second - first, surrogate_gradient(new) - surrogate_gradient(old))
