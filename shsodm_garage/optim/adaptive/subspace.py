"""The homogeneous step within a few given directions, which takes no further products."""

import math
import operator
import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from shsodm_garage.optim.steps.homogeneous import HomogeneousStep
from shsodm_garage.optim.steps.search import Rule
from shsodm_garage.optim.vectors import like


@dataclass
class Subspace:
    """The quadratic model on the span of `rows`, in coordinates that make H diagonal."""

    rows: Tensor  # The directions, of shape (k, n).
    mix: np.ndarray  # Column j holds the rows' weights in the j-th eigenvector, which has norm 1.
    curvatures: np.ndarray  # The eigenvalues, ascending.
    gradient: np.ndarray  # Along the eigenvectors.
    hvp_count: int

    def lift(self, coordinates: ArrayLike) -> Tensor:
        return like(self.rows, self.mix @ coordinates) @ self.rows

    def solve(self, rule: Rule) -> HomogeneousStep:
        assert rule.c_e
        values = self.curvatures.tolist()
        gradient = self.gradient.tolist()
        theta, step = solve_secular(values, gradient, rule.c_e, rule.radius or math.inf)
        linear = sum(map(operator.mul, gradient, step))
        curvature = sum(value * d * d for value, d in zip(values, step, strict=True))
        return HomogeneousStep(
            direction=self.lift(step),
            theta=theta,
            delta=theta + linear,
            hvp_count=self.hvp_count,
            converged=len(values) == self.rows.shape[1],
            norm=math.hypot(*step),
            decrease=-linear - curvature / 2,
            ritz_min=values[0],
            ritz_max=values[-1],
        )


def solve_secular(
    values: list[float], gradient: list[float], c_e: float, radius: float
) -> tuple[float, list[float]]:
    """θ and d = −g/(λ + θ), with ‖d‖ = min(θ/C_e, radius): `search_delta` in a few iterations.

    This is the secular equation. 1/‖d‖ is concave and nearly linear in θ, so Newton's method on it
    (Moré and Sorensen, 1983), begun below the root, climbs to the root without passing it. Lists
    are faster than arrays at this size.
    """
    least = max(0.0, -values[0])
    gaps = [value + least for value in values]
    if least:  # Algorithm 2, at the size that moves θ by its own rounding.
        floor = max(sys.float_info.epsilon * least * min(least / c_e, radius), 1e-300)
        gradient = [math.copysign(max(abs(gradient[0]), floor), gradient[0]), *gradient[1:]]

    def climb(norm: float, inverse_rate: float, theta: float) -> float:
        """The rise of θ that brings norm / (1 + rise/inverse_rate) within both bounds."""
        excess = max(c_e * norm - theta, 0.0)
        total = inverse_rate + theta
        root = math.hypot(total, 2 * math.sqrt(excess) * math.sqrt(inverse_rate))
        return max(2 * excess * (inverse_rate / (total + root)), (norm / radius - 1) * inverse_rate)

    # No one coordinate may be too long by itself, which gives a θ below the root.
    shift = sys.float_info.min
    for gap, g in zip(gaps, gradient, strict=True):
        pull = math.sqrt(c_e) * math.sqrt(abs(g))
        if pull:
            total = gap + least + math.hypot(gap - least, 2 * pull)
            cubic = 2 * (pull * (pull / total) - gap * (least / total))
            shift = max(shift, cubic, abs(g) / radius - gap)
    for _ in range(100):
        step = [-g / (gap + shift) for g, gap in zip(gradient, gaps, strict=True)]
        norm = math.hypot(*step)
        theta = least + shift
        if not (1 + 1e-9) * min(theta / c_e, radius) < norm < math.inf:
            break
        rate = sum((d / norm) ** 2 / (gap + shift) for d, gap in zip(step, gaps, strict=True))
        shift += climb(norm, 1 / rate, theta)
    return theta, [d * (radius / norm) for d in step] if norm > radius else step
