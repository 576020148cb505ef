"""A GPU's host waits whenever it reads a number. The same reads can be counted on the CPU."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from shsodm_garage.optim import homogeneous_step, metric_basis
from tests.optim.test_models import symmetric


class Waits(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        reads = (Tensor.cpu, Tensor.item, Tensor.tolist, Tensor.__float__, Tensor.__bool__)
        self.count += function in reads
        return function(*args, **kwargs or {})


def test_a_metric_basis_waits_once_for_each_product():
    matrix, g = symmetric(torch.logspace(0, 3, 40))
    with Waits() as waits:
        assert len(metric_basis(g, matrix.mv, 10)) == 10
    assert waits.count == 10


def test_a_step_waits_three_times_for_each_product():
    matrix, g = symmetric(torch.logspace(0, 3, 40))
    with Waits() as waits:
        assert homogeneous_step(g, matrix.mv, max_steps=8).hvp_count == 8
    assert waits.count == 3 * 8 + 2
