import copy
import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from dowel import logger
from torch.autograd.functional import hessian, jacobian
from torch.distributions import kl_divergence
from torch.func import functional_call

from benchmarks.rl.recursion import squared_errors
from shsodm_garage import SCRN, SHSODM, VRSHSODM
from shsodm_garage.estimators import PolicyDerivatives
from shsodm_garage.estimators.jacobians import split_like
from shsodm_garage.optim import read
from shsodm_garage.runs.build import ALGORITHMS
from tests.algos.test_garage import make, train
from tests.mdp import dense


def one_update(algo, spoil=lambda episodes: None):
    episodes, before = algo._sampler.obtain_samples(0, 300), copy.deepcopy(algo.policy)
    spoil(episodes)
    row = algo.update(episodes)
    step = read(list(algo.policy.parameters())) - read(list(before.parameters()))
    return row, step, before, episodes


@dataclass
class Along:
    size: float

    def __call__(self, model, metric):
        return self.size * model.gradient, {}


@pytest.mark.parametrize("norm", ["kl", "kfac", "euclidean"])
@pytest.mark.parametrize("kind", [SHSODM, SCRN])
def test_the_logged_gains_are_the_models_and_the_surrogates(kind, norm):
    algo, _ = make(kind, norm=norm, radius=0.3)
    algo.policy.double()
    baseline = copy.deepcopy(algo._baseline)
    row, step, before, episodes = one_update(algo)
    batch = algo._advantages(episodes, baseline, torch.float64)[0]
    old = before(batch.observations)[0].log_prob(batch.actions).detach()

    def surrogate(change):
        moved = split_like(read(list(before.parameters())) + change, list(before.parameters()))
        weights = dict(zip(dict(before.named_parameters()), moved, strict=True))
        new = functional_call(before, weights, batch.observations)[0].log_prob(batch.actions)
        return batch.weights @ (new - old).expm1()

    slope, bend = (
        f(lambda t: surrogate(t * step), step.new_zeros(())) for f in (jacobian, hessian)
    )
    assert row["Step/SurrogateGain"] == pytest.approx(surrogate(step).item())
    assert row["Step/PredictedGain"] == pytest.approx((slope + bend / 2).item())


def test_update_is_algorithm_3():
    algo, _ = make(
        SHSODM, norm="euclidean", radius=None, c_e=5.0, lanczos_steps=999, hessian="trajectory"
    )
    algo.policy.double()
    baseline = copy.deepcopy(algo._baseline)
    row, step, before, episodes = one_update(algo)
    estimate = PolicyDerivatives(before, algo._advantages(episodes, baseline, torch.float64)[0])
    g, curvature = estimate.gradient.numpy(), dense(estimate.hvp, step).numpy()
    augmented = np.block([[curvature, g[:, None]], [g[None], -row["Solver/Delta"]]])
    values, vectors = np.linalg.eigh(augmented)
    np.testing.assert_allclose(step, vectors[:-1, 0] / vectors[-1, 0], atol=1e-7)
    assert row["Solver/Theta"] == pytest.approx(-values[0]) == pytest.approx(5 * step.norm())


def test_kl_step_without_curvature_is_the_natural_gradient():
    algo, _ = make(SHSODM, hessian="zero", fisher_steps=99, fisher_stride=1, fisher_damping=0.1)
    algo.policy.double()
    baseline = copy.deepcopy(algo._baseline)
    row, step, before, episodes = one_update(algo)
    estimate = PolicyDerivatives(before, algo._advantages(episodes, baseline, torch.float64)[0])
    metric = dense(estimate.likelihood.fisher(1), step) + 0.1 * torch.eye(len(step)).double()
    natural = -torch.linalg.solve(metric, estimate.gradient)
    natural *= math.sqrt(2 * 0.08 / (natural @ metric @ natural))
    torch.testing.assert_close(step, row["Step/Fraction"] * natural)


@pytest.mark.parametrize("fit_first", [False, True])
@pytest.mark.parametrize("name", ["shsodm", "ppo"])
def test_fit_first_decides_which_baseline_weighs_the_batch(name, fit_first, monkeypatch):
    algo, batches = make(ALGORITHMS[name], fit_first=fit_first)[0], []
    monkeypatch.setattr(algo, "_update_policy", lambda batch: batches.append(batch) or {})
    unfitted = copy.deepcopy(algo._baseline)
    episodes = one_update(algo)[-1]
    stale, fresh = (algo._advantages(episodes, b)[0].weights for b in (unfitted, algo._baseline))
    assert not torch.allclose(stale, fresh)
    assert torch.equal(batches[0].weights, fresh if fit_first else stale)


@pytest.mark.parametrize("kind", [SHSODM, SCRN])
def test_euclidean_radius_bounds_the_step(kind):
    row, step, *_ = one_update(make(kind, norm="euclidean", radius=0.01)[0])
    assert step.norm() == pytest.approx(0.01, rel=1e-4) == row["Step/Norm"]


@pytest.mark.parametrize("norm", ["kl", "kfac"])
@pytest.mark.parametrize("radius", [0.001, 0.05, 50])
def test_kl_radius_bounds_the_step(radius, norm):
    algo, _ = make(SHSODM, radius=radius, norm=norm)
    row, _, before, episodes = one_update(algo)
    observations = torch.tensor(episodes.observations).float()
    kl = kl_divergence(before(observations)[0], algo.policy(observations)[0]).mean().item()
    assert 0 < kl <= radius
    assert row["Step/KL"] == pytest.approx(kl, rel=1e-3)


def test_rejected_step_leaves_the_weights_exactly():
    algo, _ = make(SHSODM, rule=Along, size=1e-3)  # Uphill.
    row, step, *_ = one_update(algo)
    assert (row["Step/Accepted"], row["Step/Finite"]) == (0, 1)
    assert not step.any()


def test_zero_gradient_is_no_step():
    row, step, *_ = one_update(make(SHSODM)[0], lambda episodes: episodes.rewards.fill(0))
    assert row["Step/Finite"] == 1
    assert not step.any()


@pytest.mark.parametrize("field", ["rewards", "observations", "actions"])
@pytest.mark.parametrize("name", ALGORITHMS)
def test_non_finite_batch_is_skipped_and_reported(name, field, monkeypatch):
    algo, messages = make(ALGORITHMS[name])[0], []
    monkeypatch.setattr(logger, "log", messages.append)
    good = one_update(algo)[0]
    row, step, *_ = one_update(algo, lambda episodes: getattr(episodes, field)[9:10].fill(np.nan))
    assert (row["Step/Accepted"], row["Step/Finite"]) == (0, 0)
    assert row.keys() == good.keys()
    assert not step.any()
    assert "not finite" in messages[-1]
    assert one_update(algo)[1].any()


@pytest.mark.parametrize("size", [math.nan, 1e30])
def test_non_finite_step_is_skipped(size):
    algo, _ = make(SHSODM, norm="euclidean", rule=Along, size=size)
    row, step, *_ = one_update(algo)
    assert row["Step/Finite"] == 0
    assert not step.any()


def test_variance_reduced_batches_follow_the_schedule(tmp_path, monkeypatch):
    """Between restarts, smoothness · K_C ‖d‖² n₀ is 1000 · 3 · 0.01² · n₀."""
    algo, env = make(
        VRSHSODM, period=3, batch_floor=50, norm="euclidean", radius=0.01, smoothness=1000
    )
    sizes, update = [], algo.update
    monkeypatch.setattr(algo, "update", lambda e: sizes.append(len(e.rewards)) or update(e))
    train(algo, env, tmp_path, 7)
    assert sizes == [50, 50, 50, 500, 150, 150, 500]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": -1}, "radius"),
        ({"radius": None}, "needs a radius"),
        ({"hessian": "full"}, "trajectory"),
        ({"discount": 1.5}, "discount"),
        ({"device": "cuda:99"}, "cuda:99 is not available"),
        ({"device": "gpu"}, "auto, cpu, cuda"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        make(SHSODM, **options)


def test_the_default_recursion_has_less_error_than_its_batch_alone():
    ours, plain = np.sum([squared_errors(seed) for seed in range(6)], 0)
    assert ours < plain
