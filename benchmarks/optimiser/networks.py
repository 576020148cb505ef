"""Small tanh networks on generated data, each as a loss of one vector of weights."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, linear, mse_loss

from benchmarks.optimiser.classic import Problem


class Network:
    def __init__(self, *widths: int) -> None:
        self.layers = list(pairwise(widths))
        self.sizes = [size for i, o in self.layers for size in (i * o, o)]

    def start(self, seed: int, dtype: torch.dtype) -> Tensor:
        """As `nn.Linear` draws its weights."""
        bounds = torch.cat([torch.full((i * o + o,), i**-0.5) for i, o in self.layers])
        uniform = torch.rand(len(bounds), generator=torch.Generator().manual_seed(seed))
        return (bounds * (2 * uniform - 1)).to(dtype)

    def __call__(self, weights: Tensor, x: Tensor) -> Tensor:
        pieces = weights.split(self.sizes)
        for k, (i, o) in enumerate(self.layers):
            x = linear(x.tanh() if k else x, pieces[2 * k].view(o, i), pieces[2 * k + 1])
        return x


def cube(count: int, dimension: int, dtype: torch.dtype) -> Tensor:
    """Fixed points in [−1, 1]^dimension."""
    return (
        2 * torch.rand(count, dimension, generator=torch.Generator().manual_seed(0)).to(dtype) - 1
    )


def derivative(u: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def poisson(seed: int, dtype: torch.dtype) -> Problem:
    """−u″ = π² sin πx on [−1, 1], with u = 0 at both ends."""
    network = Network(1, 20, 20, 1)
    x = torch.linspace(-1, 1, 100, dtype=dtype)[:, None]
    source = math.pi**2 * (math.pi * x).sin()

    def loss(weights: Tensor) -> Tensor:
        points = x.clone().requires_grad_()
        u = network(weights, points)
        residual = derivative(derivative(u, points), points) + source
        return residual.square().mean() + u[[0, -1]].square().mean()

    return Problem("Poisson", loss, network.start(seed, dtype))


def regression(seed: int, dtype: torch.dtype) -> Problem:
    network = Network(3, 24, 24, 1)
    x = cube(400, 3, dtype)
    y = (3 * x[:, :1] * x[:, 1:2]).sin() + (2 * x[:, 2:]).cos()
    return Problem("Regression", lambda w: mse_loss(network(w, x), y), network.start(seed, dtype))


def heat(seed: int, dtype: torch.dtype) -> Problem:
    """∂u/∂t = u″/10 on [−1, 1]², held to sin(πx) exp(−π²(t + 1)/10) at the start and the ends."""
    network = Network(2, 20, 20, 1)
    inside = cube(200, 2, dtype)
    edge = cube(60, 2, dtype)
    edge[:15, 0] = -1
    edge[15:30, 0] = 1
    edge[30:, 1] = -1
    held = (math.pi * edge[:, :1]).sin() * (-(math.pi**2) * (edge[:, 1:] + 1) / 10).exp()

    def loss(weights: Tensor) -> Tensor:
        points = inside.clone().requires_grad_()
        first = derivative(network(weights, points), points)
        residual = first[:, 1] - derivative(first[:, 0], points)[:, 0] / 10
        return residual.square().mean() + mse_loss(network(weights, edge), held)

    return Problem("Heat", loss, network.start(seed, dtype))


def spirals(seed: int, dtype: torch.dtype) -> Problem:
    """Three classes that wind round each other, with weight decay."""
    network = Network(2, 24, 24, 3)
    x = cube(400, 2, dtype)
    turns = (torch.atan2(x[:, 1], x[:, 0]) + 5 * x.norm(dim=1)) / (2 * math.pi)
    labels = (3 * turns).floor().long() % 3

    def loss(weights: Tensor) -> Tensor:
        return cross_entropy(network(weights, x), labels) + 1e-5 * weights @ weights

    return Problem("Spirals", loss, network.start(seed, dtype))


Maker = Callable[[int, torch.dtype], Problem]
TUNING: list[Maker] = [poisson, regression]
HELD_OUT: list[Maker] = [heat, spirals]
