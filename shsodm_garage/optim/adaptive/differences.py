"""Finite differences, at intervals that are measured and not assumed.

A good interval depends on a variable's unit, on its origin and on the function's precision, and
none of them is known. But a quotient is right just where it does not depend on the interval.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from shsodm_garage.optim.adaptive.iterate import DOMAIN_ERRORS, Iterate
from shsodm_garage.optim.vectors import Operator, epsilon, host, like, norm, random_like

RATIO = 7.3  # Of successive intervals. It is not round, so that rounding errors do not repeat.
AGREEMENT = 1e-7


def central_gradient(
    loss_at: Callable[[Tensor], float], point: Tensor, intervals: Tensor
) -> Tensor:
    """The gradient from 2n values. It is NaN if one of them is outside the domain."""
    gradient = 0 * point
    for index, interval in enumerate(intervals.tolist()):
        above = point + 0
        below = point + 0
        interval = max(interval, 4 * epsilon(point) * abs(float(point[index])))
        above[index] += interval
        below[index] -= interval
        try:
            gradient[index] = (loss_at(above) - loss_at(below)) / (above[index] - below[index])
        except DOMAIN_ERRORS:
            gradient[index] = math.nan
    return gradient


def products(gradient_at: Operator, point: Tensor, gradient: Tensor, intervals: Tensor) -> Operator:
    """H·v by a forward difference that moves no variable by more than its interval."""

    def hvp(vector: Tensor, refine: bool = True) -> Tensor:
        reach = float(abs(vector / intervals).max()) or 1.0
        there = point + vector / reach
        image = (gradient_at(there) - gradient) * reach
        lost = vector - (there - point) * reach
        # A variable far from 0 may lose its share of so short a move to rounding.
        return image + hvp(lost, False) if refine and norm(lost) > 1e-3 * norm(vector) else image

    return hvp


def stand_ins(here: Iterate) -> list[Operator]:
    """Products from the gradients around `here`, at the best intervals and at the next best."""
    around = here.gradient_at, here.point, here.gradient_at(here.point)
    intervals = intervals_for_products(*around)
    return [products(*around, factor * intervals) for factor in (1.0, RATIO)]


def contradict(here: Iterate) -> bool:
    """Whether two differences agree far better with each other than with `here.hvp`."""
    vector = random_like(here.point, 0)
    fine, coarse = (hvp(vector) for hvp in stand_ins(here))
    doubt = 10 * norm(fine - coarse) + math.sqrt(here.eps) * norm(fine)
    return norm(here.hvp(vector) - fine) > doubt


def intervals_for_products(gradient_at: Operator, point: Tensor, gradient: Tensor) -> Tensor:
    """One search serves all the variables of like size, unless there are only a few."""
    sizes = abs(host(point))
    groups = np.floor(np.log10(sizes) / 3) if len(sizes) > 24 else np.arange(len(sizes))
    sizes = np.where(sizes > 0, sizes, 1.0)
    signs = np.sign(host(random_like(point, 0)))

    def change(direction: Tensor, step: float) -> Tensor:
        return gradient_at(point + step * direction) - gradient

    for members in (groups == group for group in np.unique(groups)):
        largest = sizes[members].max()
        direction = like(point, members * signs * sizes / largest)
        step, _ = _search(partial(change, direction), 1, 1e-3, largest, norm(gradient), point)
        sizes[members] *= step / largest
    return like(point, sizes)


def intervals_for_gradients(
    loss_at: Callable[[Tensor], float], point: Tensor, loss: float
) -> Tensor:
    """Each variable's is searched for on the second difference, which a minimum does not cancel."""

    def change(index: int, step: float) -> Tensor:
        move = like(point, step * (np.arange(len(point)) == index))
        return like(point, [loss_at(point + move) - 2 * loss + loss_at(point - move)])

    found = [
        _search(partial(change, index), 2, 1e-2, abs(x) or 1.0, abs(loss), point)
        for index, x in enumerate(point.tolist())
    ]
    # At a precision of ε the second difference is best at ε^(1/4), to ε^(1/2). The first, ε^(1/3).
    return like(point, [step * max(error, 1e-12) ** (1 / 6) for step, error in found])


def _search(
    change: Callable[[float], Tensor], order: int, share: float, size: float, base: float, x: Tensor
) -> tuple[float, float]:
    """The interval h at which change(h) / h^order best agrees with the next, and its error.

    It goes down from share · size and then up. If nothing agrees, the function has no curvature
    here, and any fair interval will do.
    """

    def measure(step: float) -> Tensor:
        try:
            return change(step)
        except DOMAIN_ERRORS:
            return like(x, [math.nan])

    reach = max(size, 1.0)
    best = share * reach
    least = 0.1
    first = measure(share * size)
    shortest = 4 * epsilon(x) * size if size != 1 else 1e-25  # A size of 1 may stand for 0.
    for factor in (1 / RATIO, RATIO):
        step = share * size
        last = first
        while least > AGREEMENT and shortest < step < 1e12 * reach:
            now = measure(step * factor)
            error = norm(now / factor**order - last) / (norm(last) or math.nan)
            if error < least:
                best = min(step, step * factor)
                least = error
            elif least < 0.1:
                break
            step *= factor
            last = now
            lost = not now.any()
            ample = step > reach and not norm(now) <= 1e-6 * base
            if lost if factor < 1 else ample:
                break
    return best, least
