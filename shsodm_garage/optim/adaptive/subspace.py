"""The homogeneous step within a few given directions, which takes no further products."""

import math
import sys
from typing import Self

import numpy as np
from torch import Tensor

from shsodm_garage.optim.steps.homogeneous import HomogeneousStep
from shsodm_garage.optim.steps.search import Rule
from shsodm_garage.optim.vectors import like


class Subspace:
    """The quadratic model on the span of `rows`, in coordinates that make H diagonal.

    Args:
        rows: The directions, of shape (k, n).
        mix: Column j holds the rows' weights in the j-th eigenvector, which has norm 1.
        curvatures: The eigenvalues, ascending.
        slopes: The gradient's product with each row.
        hvp_count: What the model cost.
    """

    def __init__(
        self,
        rows: Tensor,
        mix: np.ndarray,
        curvatures: np.ndarray,
        slopes: np.ndarray,
        hvp_count: int,
    ) -> None:
        self.rows, self.mix, self.hvp_count = rows, mix, hvp_count
        self.curvatures, self.gradient = curvatures, slopes @ mix

    def lift(self, coordinates: np.ndarray) -> Tensor:
        return like(self.rows, self.mix @ coordinates) @ self.rows

    def stretched(self, scale: Tensor) -> Self:
        """For a model that was built in the variables x / scale, make its steps those of x."""
        self.rows = self.rows * scale
        return self

    def solve(self, rule: Rule) -> HomogeneousStep:
        assert rule.c_e
        values, gradient = self.curvatures.tolist(), self.gradient.tolist()
        theta, step = solve_secular(values, gradient, rule.c_e, rule.radius or math.inf)
        slope = sum(g * d for g, d in zip(gradient, step, strict=True))
        curvature = sum(value * d * d for value, d in zip(values, step, strict=True))
        return HomogeneousStep(
            direction=self.lift(np.array(step)),
            theta=theta,
            delta=theta + slope,
            hvp_count=self.hvp_count,
            converged=len(values) == self.rows.shape[1],
            norm=math.hypot(*step),
            decrease=-slope - curvature / 2,
            ritz_min=values[0],
            ritz_max=values[-1],
        )


def solve_secular(
    values: list[float], gradient: list[float], c_e: float, radius: float
) -> tuple[float, list[float]]:
    """θ and d = −g/(λ + θ), with ‖d‖ = min(θ/C_e, radius): `search_delta` in a few iterations.

    1/‖d‖ is concave and nearly linear in θ. So Newton's method on it, begun below the root,
    climbs to the root without passing it. Lists are faster than arrays at this size.
    """
    least = max(0.0, -values[0])
    gaps = [value + least for value in values]
    if least:  # Algorithm 2, at the size that moves θ by its own rounding.
        floor = max(sys.float_info.epsilon * least * min(least / c_e, radius), 1e-300)
        gradient = [math.copysign(max(abs(gradient[0]), floor), gradient[0]), *gradient[1:]]

    def climb(norm: float, inverse_rate: float, theta: float) -> float:
        """The rise of θ that brings norm / (1 + rise/inverse_rate) within both bounds."""
        excess, total = max(c_e * norm - theta, 0.0), inverse_rate + theta
        root = math.hypot(total, 2 * math.sqrt(excess) * math.sqrt(inverse_rate))
        return max(2 * excess * (inverse_rate / (total + root)), (norm / radius - 1) * inverse_rate)

    # No one coordinate may be too long by itself, which gives a θ below the root.
    shift = sys.float_info.min
    for gap, g in zip(gaps, gradient, strict=True):
        pull = math.sqrt(c_e) * math.sqrt(abs(g))
        if pull:
            total = gap + least + math.hypot(gap - least, 2 * pull)
            shift = max(shift, 2 * (pull * (pull / total) - gap * (least / total)))
            shift = max(shift, abs(g) / radius - gap)
    for _ in range(100):
        step = [-g / (gap + shift) for g, gap in zip(gradient, gaps, strict=True)]
        norm, theta = math.hypot(*step), least + shift
        if not (1 + 1e-9) * min(theta / c_e, radius) < norm < math.inf:
            break
        rate = sum((d / norm) ** 2 / (gap + shift) for d, gap in zip(step, gaps, strict=True))
        shift += climb(norm, 1 / rate, theta)
    return theta, [d * (radius / norm) for d in step] if norm > radius else step
