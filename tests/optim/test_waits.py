"""A GPU's host waits whenever it reads a number. The same reads can be counted on the CPU."""

import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from shsodm_garage.optim import cubic_step, homogeneous_step, metric_basis
from tests.optim.test_models import symmetric

READS = (Tensor.cpu, Tensor.item, Tensor.tolist, Tensor.__float__, Tensor.__bool__)


class Waits(TorchFunctionMode):
    """Counts the reads, and has every tensor say that it is not on the CPU."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function in READS
        return function != Tensor.is_cpu.__get__ and function(*args, **kwargs or {})


def test_a_metric_basis_waits_once_after_its_last_product():
    matrix, g = symmetric(torch.logspace(0, 3, 40))
    seen = []
    with Waits() as waits:
        basis = metric_basis(g, lambda v: seen.append(waits.count) or matrix @ v, 30)
    assert (len(basis), seen, waits.count) == (30, [0] * 30, 1)


@pytest.mark.parametrize("products", [2, 7])
def test_a_step_waits_twice_for_each_product(products):
    matrix, g = symmetric(torch.logspace(0, 3, 40))
    with Waits() as waits:
        assert homogeneous_step(g, matrix.mv, max_steps=products).hvp_count == products
    assert waits.count == 2 * products


def test_the_cubic_models_descent_waits_at_every_25th_step():
    matrix, g = symmetric(torch.linspace(1, 2, 40))
    with Waits() as waits:
        step = cubic_step(g / 100, matrix.mv, rho=1.0, lipschitz=2.0, max_steps=1000)
    assert step.converged
    assert waits.count == 2 + step.hvp_count / 25
    d = step.direction
    assert (g / 100 + matrix @ d + d.norm() / 2 * d).norm() < 2e-4 * (g / 100).norm()
