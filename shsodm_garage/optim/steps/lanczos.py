"""Lanczos with full reorthogonalisation, in the Euclidean norm or a given metric.

Vectors of length n stay on their device. Only k×k projections visit the host, in float64. Each
visit waits for the device, so the numbers that one decision needs travel together.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shsodm_garage.checks import check_count
from shsodm_garage.optim.vectors import (
    Operator,
    epsilon,
    finite,
    host,
    largest_entries,
    like,
    norms,
)

# The accepted chance that a random start hides an eigenvalue.
MISS_PROBABILITY = 1e-9


def random_start(vector: Tensor, seed: int) -> Tensor:
    """A Gaussian vector like this one, and the same on every device."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(len(vector), generator=generator, dtype=vector.dtype, device="cpu")
    return noise.to(vector.device)


class RowBuffer:
    """A matrix that grows by one row at a time, and doubles its room when it is full."""

    def __init__(self, like: Tensor, capacity: int = 4) -> None:
        self._buffer = like.new_empty(capacity, len(like))
        self.matrix = self._buffer[:0]

    def append(self, row: Tensor) -> None:
        count = self.matrix.shape[0]
        if count == self._buffer.shape[0]:
            self._buffer = torch.cat([self._buffer, torch.empty_like(self._buffer)])
        self._buffer[count] = row
        self.matrix = self._buffer[: count + 1]


class Basis:
    """The rows of Q, with Q M Qᵀ = I for the metric M (the identity by default).

    `add` never waits for the device. Its rows stand only once `confirm` has seen their sizes.
    """

    def __init__(self, like: Tensor, metric: Operator | None = None, capacity: int = 4) -> None:
        self.metric = metric
        self._vectors = RowBuffer(like, capacity)
        self._duals = RowBuffer(like, capacity) if metric else self._vectors

    def __len__(self) -> int:
        return self.vectors.shape[0]

    @property
    def vectors(self) -> Tensor:
        """Q, of shape (k, n)."""
        return self._vectors.matrix

    @property
    def duals(self) -> Tensor:
        """Q M, of shape (k, n)."""
        return self._duals.matrix

    def add(self, vector: Tensor) -> list[Tensor]:
        """Add the part of `vector` outside the span, by two passes of classical Gram-Schmidt.

        Returns:
            Four sizes: the vector's norm before each pass and after both, and uᵀMu for the unit
            vector u that is left. The first must be far from overflow and from underflow.
        """
        columns = self.vectors.T
        once = vector.addmv(columns, self.duals.mv(vector), alpha=-1)
        twice = once.addmv(columns, self.duals.mv(once), alpha=-1)
        sizes = [torch.linalg.vector_norm(each) for each in (vector, once, twice)]
        # After a breakdown the rows are 0 or noise, and so no NaN reaches a product.
        tiny = torch.finfo(vector.dtype).tiny
        unit = twice / sizes[2].clamp(min=tiny)
        dual = self.metric(unit).detach() if self.metric else unit
        square = unit.dot(dual)
        if self.metric:
            factor = square.clamp(min=tiny).rsqrt()
            unit = unit * factor
            self._duals.append(dual * factor)
        self._vectors.append(unit)
        return [*sizes, square]

    def confirm(self, sizes: np.ndarray) -> bool:
        """Judge the newest rows by their sizes. At a breakdown, drop the rest and say False."""
        rows = sizes.reshape(-1, 4).tolist()
        for index, (given, once, twice, square) in enumerate(rows, len(self) - len(rows)):
            # Twice is enough, unless the second pass still removes much (Kahan and Parlett).
            if twice <= max(0.5 * once, 10 * epsilon(self.vectors) * given):
                for buffer in (self._vectors, self._duals):
                    buffer.matrix = buffer.matrix[:index]
                return False
            if finite("a vector or its metric product", square) <= 0:
                raise ValueError("the metric is not positive definite")
        return True


def metric_basis(gradient: Tensor, metric: Operator, steps: int) -> Basis:
    """An M-orthonormal basis of the Krylov space span(g, Mg, M²g, ...), of `steps` rows at most.

    In its coordinates the M-norm is Euclidean, and the gradient Q g stands for the natural
    gradient M⁻¹g as `steps` iterations of conjugate gradients would find it.

    It takes min(steps, n) products and waits for the device once, to test for breakdown.
    """
    check_count(steps=steps)
    steps = min(steps, len(gradient))
    basis = Basis(gradient, metric, steps)
    sizes = basis.add(gradient / largest_entries(gradient))
    for _ in range(steps - 1):
        sizes += basis.add(basis.duals[-1])  # Its square is within M's spectrum.
    basis.confirm(host(torch.stack(sizes)))
    return basis


class Residual(NamedTuple):
    """The part of H d + offset that the basis cannot see."""

    vector: Tensor
    excess: float  # Of its norm over the products' rounding.
    scale: float  # ‖M d‖.
    coordinates: Tensor  # Of d, on the device.


class Lanczos:
    """A growing basis Q, and the projection Q H Qᵀ of a symmetric operator H.

    Grown from one vector in the Euclidean norm, the projection is Lanczos's tridiagonal matrix.
    It is kept dense so that an eigenvector can join the basis, and so that a metric needs no
    solves: there the basis grows by residuals, as in Davidson's method.

    Attributes:
        start: The first vector's product with each row of Q.
        hvp_count: The products taken. A breakdown spends one and adds no row.
    """

    def __init__(self, hvp: Operator, start: Tensor, metric: Operator | None = None) -> None:
        self.basis = Basis(start, metric)
        self.images = RowBuffer(start)
        self.start: list[float] = []
        self.hvp_count = 0
        self._hvp = hvp
        self._start = start
        self._columns: list[np.ndarray] = []

    def add(self, vector: Tensor, limit: float) -> bool:
        """Spend a product and one wait to take `vector` in. False if it is in, or at `limit`."""
        if self.hvp_count >= limit or len(self.basis) == len(vector):
            return False
        sizes = torch.stack(self.basis.add(vector / largest_entries(vector)))
        rows = self.basis.vectors
        image = self._hvp(rows[-1].clone()).detach().to(rows)
        self.hvp_count += 1
        if image.shape != vector.shape:
            raise ValueError(f"hvp returned shape {tuple(image.shape)}, not {tuple(vector.shape)}")
        numbers = host(torch.cat([sizes, rows.mv(image), rows[-1:].mv(self._start)]))
        if not self.basis.confirm(numbers[:4]):
            return False
        finite("a Hessian-vector product", abs(numbers).max())
        self.images.append(image)
        self._columns.append(numbers[4:-1])
        self.start.append(numbers[-1])
        return True

    def extend(self, steps: int, limit: float) -> None:
        """Steps of the Lanczos recurrence, which needs no residual. A metric has none."""
        for _ in range(0 if self.basis.metric else steps):
            if not self.add(self.images.matrix[-1], limit):
                break

    def grow(self, residual: Residual, limit: float) -> bool:
        """Take at least one step, within `limit` products in all. False if none is possible."""
        if not self.add(residual.vector, limit):
            return False
        # A residual test costs a k×k eigendecomposition, so a large basis grows by an eighth.
        self.extend(len(self.basis) // 8, limit)
        return True

    def ritz_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The projection's ascending eigenvalues, and its eigenvectors as columns."""
        projection = np.zeros((len(self.basis),) * 2)
        for index, column in enumerate(self._columns):
            projection[index, : index + 1] = column
        return np.linalg.eigh(projection, UPLO="L")

    def residual(self, coordinates: np.ndarray, offset: Tensor | float = 0.0) -> Residual:
        """Of the vector d that has these coordinates."""
        images = self.images.matrix
        weights = like(images, coordinates)
        image = weights @ images + offset
        vector = image - self.basis.vectors.mv(image) @ self.basis.duals
        stacked = torch.stack([vector, weights.abs() @ images.abs(), weights @ self.basis.duals])
        size, terms, scale = host(norms(stacked)).tolist()
        excess = size - 10 * epsilon(images) * terms
        return Residual(vector, excess, finite("the step", scale), weights)


class Eigenpair(NamedTuple):
    value: float
    vector: Tensor
    spread: float  # The largest Ritz value in magnitude.
    converged: bool
    hvp_count: int


def leftmost_eigenpair(
    hvp: Operator, start: Tensor, metric: Operator | None, floor: float, tol: float, limit: float
) -> Eigenpair:
    """The least eigenpair of H u = λ M u, by Lanczos from the random vector `start`.

    Stops early once no eigenvalue can plausibly lie below `floor`.
    """
    lanczos = Lanczos(hvp, start, metric)
    lanczos.add(start, 1)
    while True:
        values, vectors = lanczos.ritz_pairs()
        residual = lanczos.residual(vectors[:, 0])
        converged = residual.excess <= tol * max(abs(values[0]), abs(floor)) * residual.scale or (
            metric is None and _miss_probability(values, floor, len(start)) < MISS_PROBABILITY
        )
        if converged or not lanczos.grow(residual, limit):
            vector = residual.coordinates @ lanczos.basis.vectors
            return Eigenpair(values[0], vector, abs(values).max(), converged, lanczos.hvp_count)


def _miss_probability(ritz_values: np.ndarray, floor: float, dimension: int) -> float:
    """Kuczyński and Woźniakowski's bound on the chance of an unseen eigenvalue below `floor`."""
    if ritz_values[0] <= floor:
        return 1.0
    # The top of the spectrum is an estimate too, so allow it twice the width seen so far.
    margin = (ritz_values[0] - floor) / (2 * (ritz_values[-1] - floor))
    return 1.648 * math.sqrt(dimension) * math.exp(-math.sqrt(margin) * (2 * len(ritz_values) - 1))
