import numpy as np
import pytest
import scipy.optimize
import torch

from shsodm_garage.optim import NotFiniteError, cubic_step
from tests.optim.test_homogeneous import CASES


@pytest.mark.parametrize("case", ["definite", "indefinite", "hard, exactly", "g = 0, saddle"])
def test_descent_reaches_the_global_minimiser(case):
    g, hessian = CASES[case]
    step = cubic_step(g, hessian.mv, rho=2.0, lipschitz=9.0, max_steps=50_000, tol=1e-7)
    theta = step.direction.norm()  # ρ‖d‖/2
    shifted = hessian + theta * torch.eye(len(g))
    assert (shifted @ step.direction + g).norm() < 1e-5
    assert torch.linalg.eigvalsh(shifted)[0] > -1e-5


def test_large_gradient_takes_the_cauchy_step():
    g, hessian = CASES["indefinite"]
    unit = g / g.norm()
    slope, curvature = float(g.norm()), float(unit @ hessian @ unit)
    best = scipy.optimize.minimize_scalar(
        lambda r: -slope * r + curvature * r**2 / 2 + 50 * r**3 / 6, bounds=(0, 9)
    )
    step = cubic_step(g, hessian.mv, rho=50.0, lipschitz=9.0)
    assert step.hvp_count == 1
    np.testing.assert_allclose(step.direction, -best.x * unit, atol=1e-5)


def test_divergence_raises():
    with pytest.raises(NotFiniteError):
        cubic_step(1e-9 * torch.ones(3), lambda v: 1e6 * v, rho=1.0, lipschitz=1.0)
