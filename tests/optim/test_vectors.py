"""Nothing is made on the default device. Meta stands for the GPU that a user may have set."""

import numpy as np
import pytest
import torch
from scipy.optimize import rosen, rosen_der

from shsodm_garage.optim import (
    HSODM,
    VRHSODM,
    cubic_step,
    homogeneous_step,
    metric_basis,
    minimize,
    minimize_sum,
)


def saddle(x):
    return x[1:] @ x[1:] + (x[0] ** 2 - 1) ** 2


def test_the_steps():
    diagonal = torch.tensor([-2.0, 1, 2, 3, 4]).double()
    g = torch.tensor([0.0, 0.1, 0, 0, 0]).double()
    with torch.device("meta"):
        step = homogeneous_step(g, diagonal.mul)
        descent = cubic_step(g, diagonal.mul, rho=2.0, lipschitz=4.0, max_steps=2000)
        basis = metric_basis(g, diagonal.abs().mul, 3).vectors
    assert [step.theta, descent.direction.norm().item()] == pytest.approx([2, 2], rel=1e-3)
    assert basis.tolist() == [[0, 1, 0, 0, 0]]


@pytest.mark.parametrize("size", [3, 30])
def test_the_optimisers(size):
    start = torch.zeros(size).double()
    points = [start.clone().requires_grad_() for _ in range(3)]
    with torch.device("meta"):
        values = [minimize(saddle, start).fun, minimize(saddle, np.zeros(size)).fun]
        values.append(minimize(rosen, np.full(size, 0.9), jac=rosen_der).fun)
        for x, kind, c_e in zip(points, [HSODM, HSODM, VRHSODM], [None, 4.0, None], strict=True):
            optimizer = kind([x], c_e=c_e)
            losses = [optimizer.step(lambda x=x: saddle(x)) for _ in range(10)]
            values.append(losses[-1].item())
    assert max(values) < 1e-8


class Numbers(torch.utils.data.Dataset):
    def __len__(self):
        return 300

    def __getitem__(self, index):
        return np.float64([index]), 1.0


@pytest.mark.parametrize("data", [Numbers(), (torch.arange(300.0)[:, None], torch.ones(300))])
def test_minimize_sum(data):
    w = torch.zeros(1).double().requires_grad_()
    with torch.device("meta"):
        minimize_sum([w], lambda x, y: (x[:, 0] - w * y).square().mean(), data, chunk=200)
    assert w.item() == pytest.approx(149.5)
