"""Algorithms 1 and 2, on the subproblem as a Lanczos basis sees it.

In the basis of Ritz vectors H is diag(λ), with λ ascending, and g is a short float64 array. No
function here takes a Hessian-vector product.
"""

import math
import operator
import sys
from dataclasses import dataclass

import numpy as np

from shsodm_garage.checks import check_positive
from shsodm_garage.optim.vectors import finite


@dataclass(frozen=True)
class Rule:
    """What δ has to achieve. The search finds the least δ that meets every part that is set."""

    c_e: float | None = None
    delta: float | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        check_positive(c_e=self.c_e, radius=self.radius)
        finite("delta", self.delta or 0.0)
        if self.c_e is not None and self.delta is not None:
            raise ValueError("give c_e, to search for delta, or delta, to fix it, but not both")

    @property
    def least_theta(self) -> float:
        """θ = δ − gᵀd ≥ δ. Without a fixed δ, a negative θ would overshoot Newton's step."""
        return 0.0 if self.delta is None else self.delta

    def is_met(self, delta: float, theta: float, norm: float) -> bool:
        """Whether an eigenpair with this δ, θ and ‖d‖ meets every part."""
        return (
            (self.c_e is None or self.c_e * norm <= theta)
            and (self.delta is None or self.delta <= delta)
            and (self.radius is None or norm <= self.radius)
        )

    def ample_shift(self, gradient_norm: float) -> float:
        """An s for which H + θI ⪰ sI meets the rule, because then ‖d‖ ≤ ‖g‖/s."""
        return 2 * max(
            math.sqrt(self.c_e) * math.sqrt(gradient_norm) if self.c_e else 0.0,
            gradient_norm if self.delta is not None else 0.0,
            gradient_norm / self.radius if self.radius else 0.0,
        )


def perturb(gradient: np.ndarray, eps_eig: float) -> np.ndarray:
    """Algorithm 2: give g a component of at least ε_eig along the leftmost eigenvector.

    That eigenvector is the first coordinate. Where the paper divides by the projection's norm we
    take its sign, which an exact zero has too.
    """
    projection = gradient[0]
    if abs(projection) >= eps_eig:
        return gradient
    return np.concatenate([[projection + math.copysign(eps_eig, projection)], gradient[1:]])


def search_delta(
    eigenvalues: np.ndarray, gradient: np.ndarray, rule: Rule, eps_ls: float, eps_eig: float
) -> tuple[float, float, np.ndarray]:
    """Algorithm 1: bisect for the δ at which the leftmost eigenpair of A(δ) just meets `rule`.

    A(δ) = [[H, g], [gᵀ, −δ]] has the leftmost eigenvalue −θ and eigenvector [d; 1] when

        (H + θI) d = −g,    δ = θ + gᵀd,    θ > −λ_min(H).

    δ rises with θ, so halving a bracket of θ halves one of δ, and gives each eigenpair in closed
    form. We bisect the logarithm of θ's distance from its lower end: near the hard case that
    distance is far below the rounding of δ itself. `eps_ls` is the bracket's final relative width.

    Returns:
        δ, θ and d.
    """
    least_theta = max(rule.least_theta, -float(eigenvalues[0]))
    if least_theta > rule.least_theta:
        gradient = perturb(gradient, eps_eig)
    # The bisection takes some 60 turns, and at this size lists are far faster than arrays.
    entries = gradient.tolist()
    pairs = list(zip(entries, (eigenvalues + least_theta).tolist(), strict=True))

    def eigenpair(shift: float) -> tuple[float, float, list[float]]:
        direction = [-g / (gap + shift) for g, gap in pairs]
        theta = least_theta + shift
        return theta + sum(map(operator.mul, entries, direction)), theta, direction

    low = sys.float_info.min
    high = max(rule.ample_shift(math.hypot(*entries)), low)
    width = max(eps_ls, 4 * sys.float_info.epsilon)
    while high - low > width * high:
        middle = math.sqrt(low) * math.sqrt(high)
        delta, theta, direction = eigenpair(middle)
        if rule.is_met(delta, theta, math.hypot(*direction)):  # An infinite d just fails.
            high = middle
        else:
            low = middle
    delta, theta, direction = eigenpair(high)
    return delta, theta, np.array(direction)
