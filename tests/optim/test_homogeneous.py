"""The homogeneous step against dense float64 linear algebra."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from shsodm_garage.optim import NotFiniteError, homogeneous_step, metric_basis
from shsodm_garage.optim.steps.search import perturb


def problem(eigenvalues, coefficients=None, seed=0):
    """H with these eigenvalues, and g with these coefficients along its eigenvectors."""
    rng = np.random.default_rng(seed)
    n = len(eigenvalues)
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    hessian = rotation * np.asarray(eigenvalues, float) @ rotation.T
    coefficients = rng.normal(size=n) if coefficients is None else np.asarray(coefficients, float)
    return torch.tensor(rotation @ coefficients), torch.tensor((hessian + hessian.T) / 2)


def augmented(g, hessian, delta):
    return np.block([[hessian.numpy(), g.numpy()[:, None]], [g.numpy()[None], -delta]])


def assert_stationary_and_global(step, g, hessian, metric=None, tol=1e-8):
    """(H + θM)d = −g with H + θM ⪰ 0."""
    metric = torch.eye(len(g), dtype=g.dtype) if metric is None else metric
    shifted, d = hessian + step.theta * metric, step.direction
    scale = float(torch.linalg.matrix_norm(hessian, 2))
    assert step.converged
    rounding = 1e-13 * scale * d.norm()
    assert (shifted @ d + g).norm() <= tol * max(g.norm(), step.theta * d.norm()) + rounding
    assert torch.linalg.eigvalsh(shifted)[0] >= -tol * step.theta - 1e-13 * scale
    assert step.norm == pytest.approx(math.sqrt(d @ metric @ d), rel=1e-9)


CASES = {
    "definite": problem(np.linspace(1, 9, 40)),
    "indefinite": problem(np.linspace(-4, 9, 40)),
    "negative definite": problem(np.linspace(-9, -1, 40)),
    "singular": problem([0] * 5 + list(range(1, 26))),
    "condition 1e7": problem(np.logspace(-3, 4, 80)),
    "condition 1e7, indefinite": problem([-1e-3, *np.logspace(-3, 4, 80)]),
    "early breakdown": problem([-1] * 10 + [2] * 10 + [5] * 10),
    "n = 1": problem([-2.0]),
    "H = 0": problem([0] * 7),
    "g = 0, definite": problem([1, 2, 3], [0, 0, 0]),
    "g = 0, singular": problem([0, 2, 3], [0, 0, 0]),
    "g = 0, saddle": problem([-2, 1, 2, 3], [0, 0, 0, 0]),
    "hard": problem([-5, *np.linspace(1, 3, 59)], [0] + [0.1] * 59),
    "hard, repeated": problem([-5, -5, -5, *np.linspace(1, 3, 30)], [0] * 3 + [0.1] * 30),
    "nearly hard": problem([-5, *np.linspace(1, 3, 59)], [1e-11] + [0.1] * 59),
    "hard, exactly": (
        torch.tensor([0.0, 1, 1]).double(),
        torch.tensor([-9.0, 1, 2]).double().diag(),
    ),
    "hard, condition 1e7": problem([-1, *np.logspace(0, 7, 50)], [0] + [1e-3] * 50),
}


@pytest.mark.parametrize("c_e", [1e-3, 1.0, 100.0])
@pytest.mark.parametrize("case", CASES)
def test_step_minimises_the_cubic_model(case, c_e):
    g, hessian = CASES[case]
    step = homogeneous_step(g, hessian.mv, c_e=c_e)
    assert_stationary_and_global(step, g, hessian)
    assert step.theta == pytest.approx(c_e * float(step.direction.norm()), rel=1e-9, abs=1e-300)
    lowest = np.linalg.eigvalsh(augmented(g, hessian, step.delta))[0]
    assert step.theta == pytest.approx(-lowest, rel=1e-7, abs=1e-13 * float(hessian.norm()))


@pytest.mark.parametrize("case", ["definite", "indefinite", "condition 1e7", "n = 1"])
def test_search_agrees_with_a_dense_root_finder_on_delta(case):
    g, hessian = CASES[case]

    def dense(delta):
        values, vectors = np.linalg.eigh(augmented(g, hessian, delta))
        return -values[0], vectors[:-1, 0] / vectors[-1, 0]

    root = scipy.optimize.brentq(lambda x: dense(x)[0] - np.linalg.norm(dense(x)[1]), -99, 99)
    step = homogeneous_step(g, hessian.mv, c_e=1.0)
    assert step.delta == pytest.approx(root, rel=1e-7)
    np.testing.assert_allclose(step.direction, dense(root)[1], atol=1e-7)


@pytest.mark.parametrize("delta", [-3.0, 0.0, 0.5, 20.0])
@pytest.mark.parametrize("case", ["definite", "indefinite", "singular", "early breakdown"])
def test_fixed_delta_gives_the_leftmost_eigenvector(case, delta):
    g, hessian = CASES[case]
    values, vectors = np.linalg.eigh(augmented(g, hessian, delta))
    step = homogeneous_step(g, hessian.mv, delta=delta)
    assert (step.theta, step.delta) == pytest.approx((-values[0], delta), abs=1e-9)
    np.testing.assert_allclose(step.direction, vectors[:-1, 0] / vectors[-1, 0], atol=1e-7)


@pytest.mark.parametrize("case", ["hard", "hard, exactly", "g = 0, saddle"])
def test_fixed_delta_with_t_zero_steps_along_the_unit_eigenvector(case):
    g, hessian = CASES[case]
    values, vectors = torch.linalg.eigh(hessian)
    step = homogeneous_step(g, hessian.mv, delta=0.0)
    assert step.theta == pytest.approx(-values[0])
    assert abs(step.direction @ vectors[:, 0]) == pytest.approx(1)


@pytest.mark.parametrize("radius", [0.05, 1e3])
@pytest.mark.parametrize("case", CASES)
def test_radius_alone_solves_the_trust_region_problem(case, radius):
    g, hessian = CASES[case]
    step = homogeneous_step(g, hessian.mv, radius=radius)
    assert_stationary_and_global(step, g, hessian)
    assert step.norm <= radius
    assert step.theta >= 0
    assert step.theta * (radius - step.norm) == pytest.approx(0, abs=1e-8 * step.theta + 1e-12)


@pytest.mark.parametrize("rule", [{"c_e": 1.0}, {"delta": 0.5}])
def test_radius_binds_only_when_the_step_is_too_long(rule):
    g, hessian = CASES["indefinite"]
    free = homogeneous_step(g, hessian.mv, **rule)
    loose = homogeneous_step(g, hessian.mv, radius=2 * free.norm, **rule)
    tight = homogeneous_step(g, hessian.mv, radius=free.norm / 2, **rule)
    torch.testing.assert_close(loose.direction, free.direction)
    assert tight.norm == pytest.approx(free.norm / 2)
    assert tight.delta > free.delta


@pytest.mark.parametrize("case", CASES)
def test_metric_replaces_the_euclidean_norm(case):
    g, hessian = CASES[case]
    metric = problem(np.logspace(-1, 1, len(g)), seed=5)[1]
    # Congruence keeps each case what it is: the hard case stays hard.
    root = torch.tensor(scipy.linalg.sqrtm(metric.numpy()))
    g, hessian = root @ g, root @ hessian @ root
    step = homogeneous_step(g, hessian.mv, c_e=2.0, metric=metric.mv)
    assert_stationary_and_global(step, g, hessian, metric, tol=1e-7)
    assert step.theta == pytest.approx(2 * step.norm, rel=1e-9, abs=1e-300)


def test_metric_basis_is_conjugate_gradients():
    g, metric = CASES["definite"]
    basis = metric_basis(g, metric.mv, 6).vectors
    expected, _ = scipy.sparse.linalg.cg(metric.numpy(), g.numpy(), maxiter=6, rtol=0)
    torch.testing.assert_close(basis @ metric @ basis.T, torch.eye(6).double())
    np.testing.assert_allclose(basis @ g @ basis, expected, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25])
@pytest.mark.parametrize(
    ("spectrum", "g", "rank"),
    [
        ([1, 2, 3, 4], [0, 0, 0, 0], 0),
        ([1, 2, 3, 4], [0, 1, 0, 0], 1),
        ([1, 2, 2, 1, 2, 1], [1, 2, 3, 4, 5, 6], 2),
        ([1, 2, 3, 4, 5], [1, 0, 1, 0, 1], 3),
        ([1, 2, 3], [1, 1, 1], 3),
    ],
)
def test_metric_basis_ends_where_the_krylov_space_does(spectrum, g, rank, unit, dtype):
    diagonal = unit * torch.tensor(spectrum, dtype=dtype)
    g = unit * torch.tensor(g, dtype=dtype)

    def metric(vector):
        assert vector.isfinite().all()
        return diagonal * vector

    basis = metric_basis(g, metric, 5).vectors
    torch.testing.assert_close(basis * diagonal @ basis.T, torch.eye(rank, dtype=dtype))
    torch.testing.assert_close(basis @ g @ basis, g / diagonal)


def test_metric_basis_names_a_bad_metric():
    g = torch.ones(4)
    with pytest.raises(ValueError, match="positive definite"):
        metric_basis(g, torch.tensor([1.0, 2, 3, -1]).mul, 4)
    with pytest.raises(NotFiniteError):
        metric_basis(g, torch.tensor([1.0, 2, 3, math.nan]).mul, 4)


@settings(max_examples=80, derandomize=True, deadline=None)
@given(
    pairs=st.lists(st.tuples(st.integers(-6, 6), st.sampled_from([0, 0, 1e-9, 1, -3])), min_size=1),
    scale=st.sampled_from([1e-8, 1.0, 1e8]),
    c_e=st.sampled_from([1e-2, 1.0, 1e2]),
)
def test_any_spectrum(pairs, scale, c_e):
    g, hessian = (scale * part for part in problem(*zip(*pairs, strict=True)))
    step = homogeneous_step(g, hessian.mv, c_e=scale * c_e)
    assert_stationary_and_global(step, g, hessian)


@pytest.mark.parametrize("case", ["indefinite", "hard, exactly", "g = 0, saddle"])
@pytest.mark.parametrize("cap", [1, 2, 5, 30, None])
def test_products_are_counted_and_capped(case, cap):
    g, hessian = CASES[case]
    calls = []
    step = homogeneous_step(g, lambda v: calls.append(v) or hessian @ v, max_steps=cap)
    assert step.hvp_count == len(calls) <= (cap or math.inf)
    if step.converged:
        assert_stationary_and_global(step, g, hessian)


def test_capped_step_is_the_best_in_the_krylov_space():
    g, hessian = CASES["indefinite"]
    basis = torch.linalg.qr(torch.stack([g, hessian @ g, hessian @ hessian @ g], 1)).Q
    step = homogeneous_step(g, hessian.mv, max_steps=3)
    d = step.direction
    small = basis.T @ hessian @ basis + step.theta * torch.eye(3)
    torch.testing.assert_close(d, -basis @ torch.linalg.solve(small, basis.T @ g))
    assert not step.converged
    assert step.decrease == pytest.approx(-(g @ d + d @ hessian @ d / 2))


def test_large_problem_needs_few_products():
    diagonal = torch.linspace(-1, 10, 100_000).double()
    g = torch.ones_like(diagonal)
    step = homogeneous_step(g, diagonal.mul)
    assert step.converged
    assert step.hvp_count < 60
    torch.testing.assert_close(step.direction, -g / (diagonal + step.theta))


@pytest.mark.parametrize("case", ["indefinite", "hard"])
def test_float32_follows_float64(case):
    g, hessian = CASES[case]
    step = homogeneous_step(g.float(), hessian.float().mv)
    assert step.converged
    assert step.direction.dtype == torch.float32
    assert step.decrease == pytest.approx(homogeneous_step(g, hessian.mv).decrease, rel=1e-4)


def test_perturbation_keeps_the_sign_and_survives_zero():
    assert perturb(np.array([-0.25, 3]), 1.0).tolist() == [-1.25, 3]
    assert perturb(np.array([0.0, 3]), 1.0).tolist() == [1, 3]
    assert perturb(np.array([2.0, 3]), 1.0).tolist() == [2, 3]


def test_global_random_state_is_left_alone():
    g, hessian = CASES["hard"]
    before = torch.get_rng_state()
    homogeneous_step(g, hessian.mv)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_non_finite_input_raises_at_once(bad):
    calls = []
    with pytest.raises(NotFiniteError, match="gradient"):
        homogeneous_step(torch.tensor([1.0, bad]), calls.append)
    assert not calls
    with pytest.raises(NotFiniteError, match="product"):
        homogeneous_step(torch.ones(9), lambda v: calls.append(v) or v * bad)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"c_e": 0}, "c_e"),
        ({"radius": -1}, "radius"),
        ({"delta": math.nan}, "delta"),
        ({"c_e": 1, "delta": 1}, "not both"),
        ({"max_steps": 0}, "max_steps"),
        ({"metric": torch.neg}, "positive definite"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        homogeneous_step(torch.ones(3), torch.clone, **options)
