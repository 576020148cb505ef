"""Lanczos with full reorthogonalisation, in the Euclidean norm or a given metric.

Vectors of length n stay on their device. Only k×k projections visit the host, in float64. Each
visit waits for the device, so the numbers that one decision needs travel together.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shsodm_garage.checks import NotFiniteError

Operator = Callable[[Tensor], Tensor]

# The accepted chance that a random start hides an eigenvalue.
MISS_PROBABILITY = 1e-9


def to_host(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()


def length(vector: Tensor) -> float:
    """The Euclidean norm, safe where squaring the entries would overflow or underflow."""
    plain = float(torch.linalg.vector_norm(vector))
    return plain if 1e-12 < plain < math.inf else float(_lengths(vector))


def _lengths(vectors: Tensor) -> Tensor:
    """The same along the last axis, with no visit to the host."""
    largest = vectors.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(vectors.dtype).tiny)
    return largest[..., 0] * (vectors / largest).norm(dim=-1)


class Rows:
    """A matrix that grows by one row at a time."""

    def __init__(self, like: Tensor) -> None:
        self._buffer = like.new_empty(4, len(like))
        self.matrix = self._buffer[:0]

    def append(self, row: Tensor) -> None:
        count = len(self.matrix)
        if count == len(self._buffer):
            self._buffer = torch.cat([self._buffer, torch.empty_like(self._buffer)])
        self._buffer[count] = row
        self.matrix = self._buffer[: count + 1]


class Basis:
    """The rows of Q, with Q M Qᵀ = I for the metric M (the identity by default)."""

    def __init__(self, like: Tensor, metric: Operator | None = None) -> None:
        self.metric = metric
        self.dimension = len(like)
        self.eps = torch.finfo(like.dtype).eps
        self._vectors = Rows(like)
        self._duals = Rows(like) if metric else self._vectors

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def vectors(self) -> Tensor:
        """Q, of shape (k, n)."""
        return self._vectors.matrix

    @property
    def duals(self) -> Tensor:
        """Q M, of shape (k, n)."""
        return self._duals.matrix

    def add(self, vector: Tensor) -> bool:
        """Add the part of `vector` that lies outside the span. False if there is none."""
        if len(self) == self.dimension:
            return False
        tiny = torch.finfo(vector.dtype).tiny
        once = self._orthogonalise(vector / _lengths(vector).clamp(min=tiny))
        twice = self._orthogonalise(once)
        sizes = _lengths(torch.stack([once, twice]))
        unit = twice / sizes[1].clamp(min=tiny)
        dual = self.metric(unit).detach() if self.metric else unit
        first, second, squared = to_host(torch.cat([sizes, (unit @ dual)[None]])).tolist()
        # Two passes of Gram-Schmidt are enough, unless the second still removes much.
        if second <= max(0.5 * first, 10 * self.eps):
            return False
        if not math.isfinite(squared):
            raise NotFiniteError("a vector or its metric product is not finite")
        if squared <= 0:
            raise ValueError("the metric is not positive definite")
        if self.metric:
            unit = unit / math.sqrt(squared)
            self._duals.append(dual / math.sqrt(squared))
        self._vectors.append(unit)
        return True

    def _orthogonalise(self, vector: Tensor) -> Tensor:
        return vector - (self.duals @ vector) @ self.vectors


def metric_basis(gradient: Tensor, metric: Operator, steps: int) -> Basis:
    """An M-orthonormal basis of span(g, Mg, M²g, ...), from at most `steps` products.

    In its coordinates the M-norm is Euclidean, and the gradient Q g stands for the natural
    gradient M⁻¹g as `steps` iterations of conjugate gradients would find it.
    """
    basis = Basis(gradient, metric)
    vector = gradient
    while len(basis) < steps and basis.add(vector):
        vector = basis.duals[-1]
    return basis


class Residual(NamedTuple):
    vector: Tensor
    excess: float  # Of its norm over the products' rounding.
    scale: float  # ‖M d‖.


class Lanczos:
    """A growing basis Q, and the projection Q H Qᵀ of a symmetric operator H.

    Grown from one vector in the Euclidean norm, the projection is Lanczos's tridiagonal matrix.
    It is kept dense so that an eigenvector can join the basis, and so that a metric needs no
    solves: there the basis grows by residuals, as in Davidson's method.

    Attributes:
        start: The first vector's product with each row of Q.
    """

    def __init__(self, hvp: Operator, start: Tensor, metric: Operator | None = None) -> None:
        self.basis, self._images = Basis(start, metric), Rows(start)
        self._hvp, self._start = hvp, start
        self._columns: list[np.ndarray] = []
        self.start: list[float] = []
        self.add(start)

    def __len__(self) -> int:
        return len(self.basis)

    def add(self, vector: Tensor) -> bool:
        """Spend one product to take `vector` in. False, and no product, if it is in already."""
        if not self.basis.add(vector):
            return False
        image = self._hvp(self.basis.vectors[-1].clone()).detach()
        if image.shape != vector.shape:
            raise ValueError(f"hvp returned shape {tuple(image.shape)}, not {tuple(vector.shape)}")
        self._images.append(image)
        rows, image = self.basis.vectors, self._images.matrix[-1]
        numbers = to_host(torch.cat([rows @ image, rows[-1:] @ self._start]))
        if not np.isfinite(numbers).all():
            raise NotFiniteError("a Hessian-vector product is not finite")
        self._columns.append(numbers[:-1])
        self.start.append(numbers[-1])
        return True

    def grow(self, residual: Tensor, limit: float) -> bool:
        """Take at least one step, up to `limit` vectors in all. False if no step is possible."""
        if len(self) >= limit or not self.add(residual):
            return False
        # A residual test costs a k×k eigendecomposition, so a large basis grows by an eighth.
        for _ in range(0 if self.basis.metric else len(self) // 8):
            if len(self) >= limit or not self.add(self._images.matrix[-1]):
                break
        return True

    def ritz_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The projection's ascending eigenvalues, and its eigenvectors as columns."""
        projection = np.zeros((len(self), len(self)))
        for index, column in enumerate(self._columns):
            projection[index, : index + 1] = column
        return np.linalg.eigh(projection, UPLO="L")

    def lift(self, coordinates: np.ndarray) -> Tensor:
        """The vector with these coordinates."""
        return self._to_device(coordinates) @ self.basis.vectors

    def residual(self, coordinates: np.ndarray, offset: Tensor | float = 0.0) -> Residual:
        """The part of H d + offset that the basis cannot see, for d = lift(coordinates)."""
        weights, images, duals = self._to_device(coordinates), self._images.matrix, self.basis.duals
        image = weights @ images + offset
        vector = image - (self.basis.vectors @ image) @ duals
        stacked = torch.stack([vector, weights.abs() @ images.abs(), weights @ duals])
        size, terms, scale = to_host(_lengths(stacked)).tolist()
        return Residual(vector, size - 10 * self.basis.eps * terms, scale)

    def _to_device(self, coordinates: np.ndarray) -> Tensor:
        like = self.basis.vectors
        return torch.tensor(coordinates, dtype=like.dtype).to(like.device)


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
    while True:
        values, vectors = lanczos.ritz_pairs()
        lowest = vectors[:, 0]
        residual = lanczos.residual(lowest)
        converged = residual.excess <= tol * max(abs(values[0]), abs(floor)) * residual.scale or (
            metric is None and _miss_probability(values, floor, len(start)) < MISS_PROBABILITY
        )
        if converged or not lanczos.grow(residual.vector, limit):
            vector, spread = lanczos.lift(lowest), abs(values).max()
            return Eigenpair(values[0], vector, spread, converged, len(lanczos))


def _miss_probability(ritz_values: np.ndarray, floor: float, dimension: int) -> float:
    """Kuczyński and Woźniakowski's bound on the chance of an unseen eigenvalue below `floor`."""
    if ritz_values[0] <= floor:
        return 1.0
    # The top of the spectrum is an estimate too, so allow it twice the width seen so far.
    margin = (ritz_values[0] - floor) / (2 * (ritz_values[-1] - floor))
    return 1.648 * math.sqrt(dimension) * math.exp(-math.sqrt(margin) * (2 * len(ritz_values) - 1))
