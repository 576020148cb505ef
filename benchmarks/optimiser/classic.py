"""Thirty unconstrained problems, after the CUTEst families whose names they bear.

They are stated here from their formulas, and have not been compared with CUTEst's own files.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

N = 1000
INDEX = torch.arange(1, N + 1, dtype=torch.float64)


class Problem(NamedTuple):
    name: str
    loss: Callable[[Tensor], Tensor]
    start: Tensor


def repeat(*values: float, size: int = N) -> Tensor:
    return torch.tensor(values, dtype=torch.float64).repeat(size)[:size]


def squares(*residuals: Tensor) -> Tensor:
    return sum((r.square().sum() for r in residuals[1:]), residuals[0].square().sum())


def wrapped(x: Tensor, factor: int, offset: int) -> Tensor:
    return x[(factor * torch.arange(1, N + 1) - offset) % N]


def bdqrtic(x: Tensor) -> Tensor:
    s = x.square()
    return squares(3 - 4 * x[:-4], s[:-4] + 2 * s[1:-3] + 3 * s[2:-2] + 4 * s[3:-1] + 5 * s[-1])


def broydn3d(x: Tensor) -> Tensor:
    wide = pad(x, (1, 1))
    return squares((3 - 2 * x) * x - wide[:-2] - 2 * wide[2:] + 1)


def brybnd(x: Tensor) -> Tensor:
    own = x * (1 + x)
    return squares(x * (2 + 5 * x**2) + 1 + own - pad(own, (5, 1)).unfold(0, 7, 1).sum(1))


def cragglvy(x: Tensor) -> Tensor:
    a = x[:-2:2]
    b = x[1:-2:2]
    c = x[2::2]
    d = x[3::2]
    return squares((a.exp() - b) ** 2, 10 * (b - c) ** 3, ((c - d).tan() + c - d) ** 2, a**4, d - 1)


def curly10(x: Tensor) -> Tensor:
    q = pad(x, (0, 10)).unfold(0, 11, 1).sum(1)
    return (q * (q * (q**2 - 20) - 0.1)).sum()


def dixmaan(power: int, weight: float) -> Callable[[Tensor], Tensor]:
    m = N // 3
    scale = (INDEX[: 3 * m] / (3 * m)) ** power

    def loss(x: Tensor) -> Tensor:
        coupled = squares(x[:-1] * (x[1:] + x[1:] ** 2), x[: 2 * m] * x[m:] ** 2)
        return 1 + scale @ x**2 + weight * (coupled + scale[:m] @ (x[:m] * x[2 * m :]))

    return loss


def freuroth(x: Tensor) -> Tensor:
    a = x[:-1]
    b = x[1:]
    return squares(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


def morebv(x: Tensor) -> Tensor:
    wide = pad(x, (1, 1))
    h = 1 / (N + 1)
    return squares(2 * x - wide[:-2] - wide[2:] + h**2 / 2 * (x + h * INDEX + 1) ** 3)


def noncvxu2(x: Tensor) -> Tensor:
    total = x + wrapped(x, 3, 2) + wrapped(x, 7, 3)
    return (total**2 + 4 * total.cos()).sum()


def nondquar(x: Tensor) -> Tensor:
    return squares(x[0] - x[1], x[-2] - x[-1], (x[:-2] + x[1:-1] + x[-1]) ** 2)


def powellsg(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).unbind(1)
    return ((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4).sum()


def schmvett(x: Tensor) -> Tensor:
    a = x[:-2]
    b = x[1:-1]
    c = x[2:]
    bump = (-(((a + c) / b - 2) ** 2)).exp()
    return -(1 / (1 + (a - b) ** 2) + ((torch.pi * b + c) / 2).sin() + bump).sum()


def sparsine(x: Tensor) -> Tensor:
    s = x.sin()
    return INDEX @ sum((wrapped(s, factor, 1) for factor in (2, 3, 5, 7, 11)), s) ** 2 / 2


def trigonometric(x: Tensor) -> Tensor:
    gap = 1 - x.cos()
    return squares(gap.sum() + INDEX * gap - x.sin())


def vardim(x: Tensor) -> Tensor:
    total = INDEX @ (x - 1)
    return squares(x - 1, total, total**2)


def woods(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).unbind(1)
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return (valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2).sum()


PROBLEMS = [
    Problem(
        "arwhead", lambda x: ((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3).sum(), repeat(1)
    ),
    Problem("bdqrtic", bdqrtic, repeat(1)),
    Problem("broydn3d", broydn3d, repeat(-1)),
    Problem("brybnd", brybnd, repeat(-1)),
    Problem("cosine", lambda x: (x[:-1] ** 2 - x[1:] / 2).cos().sum(), repeat(1)),
    Problem("cragglvy", cragglvy, repeat(2) - (INDEX == 1).double()),
    Problem("curly10", curly10, 1e-4 * INDEX / (N + 1)),
    Problem("dixmaanf", dixmaan(1, 0.0625), repeat(2, size=N - 1)),
    Problem("dixmaanl", dixmaan(2, 0.26), repeat(2, size=N - 1)),
    Problem("dixon3dq", lambda x: squares(x[0] - 1, x[1:].diff(), x[-1] - 1), repeat(-1)),
    Problem("dqrtic", lambda x: ((x - INDEX) ** 4).sum(), repeat(2)),
    Problem(
        "edensch",
        lambda x: 16 + squares((x[:-1] - 2) ** 2, (x[:-1] - 2) * x[1:], x[1:] + 1),
        repeat(8),
    ),
    Problem(
        "engval1", lambda x: ((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3).sum(), repeat(2)
    ),
    Problem("freuroth", freuroth, pad(repeat(0.5, -2, size=2), (0, N - 2))),
    Problem(
        "genrose", lambda x: 1 + squares(10 * (x[1:] - x[:-1] ** 2), x[1:] - 1), INDEX[:500] / 501
    ),
    Problem("liarwhd", lambda x: squares(2 * (x**2 - x[0]), x - 1), repeat(4)),
    Problem("morebv", morebv, repeat(0.5)),
    Problem("noncvxu2", noncvxu2, INDEX),
    Problem("nondia", lambda x: squares(x[0] - 1, 10 * (x[0] - x[:-1] ** 2)), repeat(-1)),
    Problem("nondquar", nondquar, repeat(1, -1)),
    Problem("penalty1", lambda x: 1e-5 * squares(x - 1) + (x @ x - 0.25) ** 2, INDEX),
    Problem("powellsg", powellsg, repeat(3, -1, 0, 1)),
    Problem("power", lambda x: (INDEX @ x**2) ** 2, repeat(1)),
    Problem("schmvett", schmvett, repeat(0.5)),
    Problem("sparsine", sparsine, repeat(0.5)),
    Problem(
        "srosenbr", lambda x: squares(10 * (x[1::2] - x[::2] ** 2), x[::2] - 1), repeat(-1.2, 1)
    ),
    Problem("tridia", lambda x: (x[0] - 1) ** 2 + INDEX[1:] @ (2 * x[1:] - x[:-1]) ** 2, repeat(1)),
    Problem("trigonometric", trigonometric, repeat(1 / N)),
    Problem("vardim", vardim, 1 - INDEX / N),
    Problem("woods", woods, repeat(-3, -1)),
]
# Alternate names of the alphabet. Settings, ours and the rivals', are chosen on the first half.
TUNING = PROBLEMS[::2]
HELD_OUT = PROBLEMS[1::2]
