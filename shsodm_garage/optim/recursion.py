"""Variance reduction: Algorithm 4's recursion and Theorem 4.2's batch sizes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from shsodm_garage.checks import check_count, check_positive
from shsodm_garage.optim.vectors import Operator


class Derivatives(Protocol):
    """An estimate of the gradient and the Hessian at one point."""

    @property
    def gradient(self) -> Tensor: ...

    def hvp(self, vector: Tensor) -> Tensor: ...


class RecursiveEstimate:
    """v_k and H_k of Algorithm 4. H_k is a signed sum of operators from at most K_C samples."""

    gradient: Tensor

    def __init__(self, period: int) -> None:
        check_count(period=period)
        self.period = period
        self.age = 0  # Samples in the sum.
        self._terms: list[tuple[float, Operator]] = []

    @property
    def restarts_next(self) -> bool:
        """Whether k mod K_C = 0 at the next update."""
        return self.age % self.period == 0

    def update(self, here: Derivatives, before: Callable[[], Derivatives]) -> None:
        """Algorithm 4: take in the sample S_k.

        Args:
            here: The derivatives on S_k at x_k.
            before: Gives the derivatives on S_k at x_{k−1}. Not called when k mod K_C = 0.
        """
        if self.restarts_next:
            self.clear()
            self.gradient = here.gradient
            self._terms = [(1.0, here.hvp)]
        else:
            previous = before()
            self.gradient = here.gradient - previous.gradient + self.gradient
            self._terms += [(1.0, here.hvp), (-1.0, previous.hvp)]
        self.age += 1

    def hvp(self, vector: Tensor) -> Tensor:
        """H_k·v."""
        total = vector.new_zeros(vector.shape)
        for sign, term in self._terms:
            total += sign * term(vector)
        return total

    def clear(self) -> None:
        """Free the samples, and restart at the next update."""
        self.age = 0
        self._terms = []


@dataclass(frozen=True)
class BatchSchedule:
    """Theorem 4.2's batch sizes, held between a floor and a cap.

    With k₀ the latest restart (counted from 1), a restart draws n₀ = scale · k₀^(4/(3 − 2α))
    samples, and any other iteration draws smoothness · K_C ‖d‖² n₀. The theorem leaves both
    constants open; `smoothness` stands for (L_g/σ_g)².
    """

    period: int
    floor: int
    cap: int
    alpha: float = 1.0
    scale: float = 1.0
    smoothness: float = 1.0

    def __post_init__(self) -> None:
        check_count(period=self.period, floor=self.floor, cap=self.cap)
        check_positive(scale=self.scale, smoothness=self.smoothness)
        if self.floor > self.cap:
            raise ValueError(f"the batch floor {self.floor} is above the cap {self.cap}")
        if not 1 <= self.alpha < 1.5:
            raise ValueError(f"Theorem 4.2 needs 1 <= alpha < 1.5, not {self.alpha}")

    def size(self, iteration: int, step_norm: float) -> int:
        """The batch size at `iteration` (counted from 0), after a step of norm `step_norm`."""
        age = iteration % self.period
        # In logarithms, because the exponent grows without bound as α nears 3/2.
        log_size = math.log(self.scale) + 4 / (3 - 2 * self.alpha) * math.log(iteration - age + 1)
        size = min(math.exp(min(log_size, math.log(2 * self.cap))), self.cap)
        if age:
            size *= self.smoothness * self.period * step_norm**2
        return min(max(round(size), self.floor), self.cap)
