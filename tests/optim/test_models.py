"""The parts of the fast step, each against dense float64 algebra."""

import math

import numpy as np
import pytest
import torch

from shsodm_garage.optim.adaptive.conjugate import (
    SteihaugCG,
    descent_subspace,
    negative_curvature,
)
from shsodm_garage.optim.adaptive.preconditioner import MAX_PAIRS, Preconditioner
from shsodm_garage.optim.adaptive.subspace import solve_secular
from shsodm_garage.optim.steps.search import Rule


def symmetric(eigenvalues, seed=0):
    torch.manual_seed(seed)
    axes = torch.linalg.qr(torch.randn(len(eigenvalues), len(eigenvalues)).double()).Q
    return axes * eigenvalues.double() @ axes.T, torch.randn(len(eigenvalues)).double()


def test_the_secular_solution_meets_the_conditions_for_a_global_minimum():
    rng = np.random.default_rng(0)
    for case in range(400):
        size = rng.integers(1, 8)
        values = np.sort(rng.choice([-1, 0, 1, 1], size) * 10 ** rng.uniform(-6, 6, size))
        gradient = rng.normal(size=size) * 10 ** rng.uniform(-8, 4, size)
        gradient[0] *= case % 3 > 0  # The hard case.
        c_e, radius = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-3, 3) if case % 2 else math.inf
        theta, step = solve_secular(values.tolist(), gradient.tolist(), c_e, radius)
        assert theta >= max(0, -values[0])
        assert math.hypot(*step) == pytest.approx(min(theta / c_e, radius), rel=1e-7, abs=1e-200)
        terms = abs(gradient) + (abs(values) + theta) * abs(np.array(step))
        assert (abs((values + theta) * step + gradient) <= 1e-7 * terms.max()).all()


def test_the_preconditioner_is_bfgs_on_its_newest_pairs():
    memory = Preconditioner.empty(torch.ones(30).double())
    identity = torch.eye(30).double()
    pairs = []
    for seed, count in enumerate([3, 10, 7, 1, 9, 10, 8, 9, 6, 10, 2, 5, 10, 10, 9, 4] * 3):
        matrix, b = symmetric(torch.logspace(0, 2, 30), seed)
        path = SteihaugCG(matrix.mv, b)
        list(path.iterate(count))
        memory.learn(*path.pairs())
        pairs += zip(*path.pairs(), strict=True)
        expected = identity / min(y @ y for _, y in pairs[-count:])
        for s, y in pairs[-memory.count :]:
            left = identity - s.outer(y) / (s @ y)
            expected = left @ expected @ left.T + s.outer(s) / (s @ y)
        torch.testing.assert_close(memory(b), expected @ b)
    assert MAX_PAIRS - 10 <= memory.count <= MAX_PAIRS < len(pairs)


def test_a_long_path_is_a_few_segments_that_sum_to_the_solution():
    matrix, b = symmetric(torch.logspace(0, 2, 80))
    path = SteihaugCG(matrix.mv, b)
    list(path.iterate(110))
    rows = path.model(1.0).rows
    assert len(rows) <= 40 < path.count
    torch.testing.assert_close(rows.sum(0), torch.linalg.solve(matrix, b))
    segments, _ = path.pairs()
    assert (segments @ matrix * segments).sum(1).tolist() == pytest.approx([1] * len(rows))


@pytest.mark.parametrize("lowest", [0.1, -0.5])
def test_the_step_minimises_the_cubic_model_on_its_segments(lowest):
    matrix, g = symmetric(torch.linspace(lowest, 30, 60))
    model = descent_subspace(g, matrix.mv, 200, Preconditioner.empty(g), 0.0, 0.1)
    step = model.solve(Rule(0.3))
    d = step.direction
    assert len(model.rows) > 3
    assert (step.ritz_min < 0) == (lowest < 0)
    assert step.theta == pytest.approx(0.3 * d.norm().item())
    assert step.decrease == pytest.approx(-(g @ d + d @ matrix @ d / 2).item())
    assert (model.rows @ (g + matrix @ d + step.theta * d)).abs().max() < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("lowest", [-1.0, -1e-2, 0.0, 1e-2])
def test_negative_curvature_is_found_if_and_only_if_it_is_there(lowest, dtype):
    values = torch.cat([torch.tensor([lowest]), torch.linspace(0.1, 50, 199)])
    matrix = symmetric(values)[0].to(dtype)
    for seed in range(5):
        model = negative_curvature(torch.zeros(200, dtype=dtype), matrix.mv, 200, 1e-6, seed)
        assert (model is not None) == (lowest < 0)
        if model:
            d = model.solve(Rule(1.0)).direction
            assert d @ matrix @ d < lowest / 4 * (d @ d)
