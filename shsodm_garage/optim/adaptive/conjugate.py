"""A few good directions for a large problem, from the path of conjugate gradients.

The path is kept as a few segments, each the sum of some successive moves. So memory does not grow
with the products, and nothing is reorthogonalised. The segments are conjugate: H is diagonal there.
"""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from shsodm_garage.checks import NotFiniteError
from shsodm_garage.optim.adaptive.preconditioner import Preconditioner, capacity
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.steps.lanczos import leftmost_eigenpair
from shsodm_garage.optim.vectors import (
    Operator,
    as_tensor,
    epsilon,
    host,
    library,
    like,
    norm,
    random_like,
)

MIN_SEGMENTS, REFINEMENTS = 10, 16
MISS_PROBABILITY = 1e-3  # That a random right-hand side hides an eigenvalue from a finished solve.


class Path:
    """Preconditioned conjugate gradients on Hx = b, up to the first curvature that is not positive.

    Attributes:
        curvatures: sᵀHs for each segment s.
        gains: bᵀs for each segment s.
        bent: Whether the last segment is a direction of such curvature.
    """

    def __init__(self, hvp: Operator, b: Tensor, precondition: Operator | None = None) -> None:
        self._hvp, self._precondition = hvp, precondition or (lambda vector: vector)
        # An even number, and more of them where the preconditioner has room to learn each.
        xp, self._segments = library(b), max(MIN_SEGMENTS, capacity(b) // 15 * 2)
        shape = 2, self._segments + 1, len(b)
        self._rows, self._images = xp.empty(shape, dtype=b.dtype, device=b.device)
        self._tiny = float(xp.finfo(b.dtype).tiny)
        self.residual, self.point = b, xp.zeros_like(b)
        self.curvatures: list[float] = []
        self.gains: list[float] = []
        self.count, self.bent, self._stride = 0, False, 1

    def walk(self, limit: float) -> Iterator[float]:
        """Take one product at a time, and yield the gain of each move."""
        direction = self._precondition(self.residual)
        slope = float(self.residual.dot(direction))
        while self.count < limit and 0 < slope < math.inf:
            image = self._hvp(direction)
            curvature = float(direction.dot(image))
            if not math.isfinite(curvature):
                raise NotFiniteError("a Hessian-vector product is not finite")
            # Curvature so slight that the move would overflow counts as none.
            self.bent = curvature <= slope * self._tiny**0.5
            size = 1.0 if self.bent else slope / curvature
            move, image = size * direction, size * image
            self._record(move, image, size * size * curvature, size * slope)
            if self.bent:
                return
            self.point, self.residual = self.point + move, self.residual - image
            yield size * slope
            better = self._precondition(self.residual)
            slope, last = float(self.residual.dot(better)), slope
            direction = better + slope / last * direction

    def _record(self, move: Tensor, image: Tensor, curvature: float, gain: float) -> None:
        full = self._segments
        if len(self.gains) == full and self.count % self._stride == 0 and not self.bent:
            for matrix in (self._rows, self._images):
                matrix[: full // 2] = matrix[:full:2] + matrix[1:full:2]
            for values in (self.curvatures, self.gains):
                values[:] = [a + b for a, b in zip(values[::2], values[1::2], strict=True)]
            self._stride *= 2
        if self.bent or self.count % self._stride == 0:
            self._rows[len(self.gains)], self._images[len(self.gains)] = move, image
            self.curvatures.append(curvature)
            self.gains.append(gain)
        else:
            self._rows[len(self.gains) - 1] += move
            self._images[len(self.gains) - 1] += image
            self.curvatures[-1] += curvature
            self.gains[-1] += gain
        self.count += 1

    def pairs(self) -> tuple[Tensor, Tensor]:
        """The last segments of positive curvature and their images, rescaled to sᵀHs = 1."""
        count = len(self.gains) - self.bent
        last = slice(max(0, count - capacity(self.point)), count)
        sizes = like(self.point, np.array(self.curvatures[last])[:, None] ** -0.5)
        return self._rows[last] * sizes, self._images[last] * sizes

    def model(self, factor: float) -> Subspace:
        """The quadratic model on the segments, for the gradient factor · b."""
        rows, slopes = self._rows[: len(self.gains)], factor * np.array(self.gains)
        gram = host(rows @ rows.T)
        sizes = (gram.diagonal() + self._tiny) ** -0.5
        if len(gram) == 1:
            return Subspace(rows, sizes[None], self.curvatures * sizes**2, slopes, self.count)
        # Rounding may have made the segments dependent. It is then their norm that gives way.
        spread, axes = np.linalg.eigh(gram * sizes * sizes[:, None])
        whiten = sizes[:, None] * axes / np.sqrt(abs(spread) + 10 * len(gram) * epsilon(rows))
        values, vectors = np.linalg.eigh(whiten.T * self.curvatures @ whiten)
        values = values if self.bent else np.sort(abs(values))
        return Subspace(rows, whiten @ vectors, values, slopes, self.count)


def descent_subspace(
    gradient: Tensor,
    hvp: Operator,
    preconditioner: Preconditioner,
    c_e: float,
    limit: float,
    tolerance: float | None = None,
) -> Subspace | None:
    """Walk towards Newton's step for as long as the products pay. None if there is no way to go.

    The walk ends when the cubic term would undo a longer step, or at a relative residual of
    `tolerance`. Without one, it also ends when a move gains less than half of the mean so far
    (Nash's test).
    """
    size = norm(gradient)
    path, total = Path(hvp, gradient / -size, preconditioner), 0.0
    for gain in path.walk(limit):
        total += gain
        reach = norm(path.point)
        if (
            (path.count * gain < 0.5 * total and not tolerance)
            or c_e * size * reach * reach * reach > 2 * total
            or norm(path.residual) <= (tolerance or min(0.1, math.sqrt(size)))
        ):
            break
    if path.count > path.bent:
        preconditioner.learn(*path.pairs())
    return path.model(-size) if path.count else None


def negative_curvature(
    gradient: Tensor, hvp: Operator, tolerance: float, limit: float, seed: int
) -> Subspace | None:
    """A direction of curvature below −tolerance, or None if `limit` products find none.

    While conjugate gradients meets only positive curvature, the residual's part along a negative
    eigenvector cannot shrink. A random vector has a part of about 1/√n along each, so a residual
    far below that rules them all out.
    """
    start = random_like(gradient, seed)
    start /= norm(start)
    shift = max(tolerance, 10 * epsilon(start) * norm(hvp(start)))
    path = Path(lambda vector: hvp(vector) + shift * vector, start)
    for _ in path.walk(limit):
        if norm(path.residual) <= MISS_PROBABILITY / math.sqrt(len(start)):
            break
    if not path.bent:
        return None
    # The path ends where the curvature is barely negative. Lanczos deepens it.
    model = path.model(0.0)
    lowest = leftmost_eigenpair(
        lambda vector: as_tensor(hvp(like(start, vector))),
        as_tensor(like(start, model.mix[:, 0]) @ model.rows),
        None,
        model.curvatures[0] - shift,
        0.1,
        min(limit - path.count, REFINEMENTS),
    )
    if lowest.value >= -tolerance:
        return None
    row, count = like(start, lowest.vector)[None], 1 + path.count + lowest.hvp_count
    return Subspace(row, np.ones((1, 1)), np.array([lowest.value]), host(row @ gradient), count)
