"""A few good directions for a large problem, from the path of truncated conjugate gradients.

The path is kept as a few segments, each the sum of some successive moves. So memory does not grow
with the products, and nothing is reorthogonalised. The segments are conjugate: H is diagonal there.
"""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from shsodm_garage.optim.adaptive.preconditioner import Preconditioner, capacity
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.steps.lanczos import leftmost_eigenpair
from shsodm_garage.optim.vectors import (
    Operator,
    as_tensor,
    epsilon,
    finite,
    host,
    library,
    like,
    norm,
    random_like,
)

MIN_SEGMENTS = 10
REFINEMENTS = 16  # Lanczos steps, on a direction of negative curvature.
CG_MISS_PROBABILITY = 1e-3  # That a random b hides an eigenvalue from a finished solve.


class SteihaugCG:
    """Preconditioned CG on Hx = b, up to the first curvature that is not positive (Steihaug, 1983).

    Attributes:
        point: x so far, and `residual` is b − Hx.
        count: The products taken.
        indefinite: Whether the last segment is a direction of such curvature.
    """

    def __init__(self, hvp: Operator, b: Tensor, precondition: Operator | None = None) -> None:
        xp = library(b)
        self._hvp = hvp
        self._precondition = precondition or (lambda vector: vector)
        self._tiny = float(xp.finfo(b.dtype).tiny)
        # An even number, and more of them where the preconditioner has room to learn each.
        self._room = max(MIN_SEGMENTS, capacity(b) // 15 * 2)
        # For each segment: s, Hs, sᵀHs and bᵀs.
        vectors = xp.empty((2, self._room + 1, len(b)), dtype=b.dtype, device=b.device)
        self._tables = *vectors, *np.empty((2, self._room + 1))
        self._segments = 0
        self._stride = 1  # Moves in a segment.
        self.point = xp.zeros_like(b)
        self.residual = b
        self.count = 0
        self.indefinite = False

    def iterate(self, limit: float) -> Iterator[float]:
        """Take one product at a time, and yield each move's gain bᵀs."""
        direction = self._precondition(self.residual)
        square = float(self.residual.dot(direction))  # rᵀM⁻¹r
        while self.count < limit and 0 < square < math.inf:
            image = self._hvp(direction)
            curvature = finite("a Hessian-vector product", float(direction.dot(image)))
            # Curvature so slight that the move would overflow counts as none.
            self.indefinite = curvature <= square * self._tiny**0.5
            alpha = 1.0 if self.indefinite else square / curvature
            move = alpha * direction
            image = alpha * image
            self._record(move, image, alpha * alpha * curvature, alpha * square)
            if self.indefinite:
                return
            self.point += move
            self.residual = self.residual - image
            yield alpha * square
            preconditioned = self._precondition(self.residual)
            last = square
            square = float(self.residual.dot(preconditioned))
            direction = preconditioned + square / last * direction

    def _record(self, *move: Tensor | float) -> None:
        room = self._room
        is_first = self.indefinite or self.count % self._stride == 0  # Of its segment.
        if is_first and self._segments == room and not self.indefinite:
            for table in self._tables:  # Join the segments in pairs.
                table[: room // 2] = table[:room:2] + table[1:room:2]
            self._segments //= 2
            self._stride *= 2
        self._segments += is_first
        last = self._segments - 1
        for table, value in zip(self._tables, move, strict=True):
            table[last] = value if is_first else table[last] + value
        self.count += 1

    def pairs(self) -> tuple[Tensor, Tensor]:
        """The last segments of positive curvature and their images, rescaled to sᵀHs = 1."""
        end = self._segments - self.indefinite
        start = max(0, end - capacity(self.point))
        rows, images, curvatures, _ = (table[start:end] for table in self._tables)
        sizes = like(rows, curvatures[:, None] ** -0.5)
        return rows * sizes, images * sizes

    def model(self, factor: float) -> Subspace:
        """The quadratic model on the segments, for the gradient factor · b."""
        rows, _, curvatures, gains = (table[: self._segments] for table in self._tables)
        gram = host(rows @ rows.T)
        sizes = (gram.diagonal() + self._tiny) ** -0.5
        mix = sizes[None]
        values = curvatures * sizes**2
        if len(gram) > 1:
            # Rounding may have made the segments dependent. It is then their norm that gives way.
            spread, axes = np.linalg.eigh(gram * sizes * sizes[:, None])
            whiten = sizes[:, None] * axes / np.sqrt(abs(spread) + 10 * len(gram) * epsilon(rows))
            values, vectors = np.linalg.eigh(whiten.T * curvatures @ whiten)
            values = values if self.indefinite else np.sort(abs(values))
            mix = whiten @ vectors
        return Subspace(rows, mix, values, factor * gains @ mix, self.count)


def descent_subspace(
    gradient: Tensor,
    hvp: Operator,
    limit: float,
    preconditioner: Preconditioner,
    c_e: float,
    forcing: float,
) -> Subspace | None:
    """Go towards Newton's step for as long as the products pay. None if there is no way to go.

    CG ends when the cubic term would undo a longer step, or at the relative residual `forcing`.
    If that is 0, the forcing term is min(0.1, √‖g‖), and CG also ends when a move gains less than
    half of the mean so far (Nash and Sofer's truncation test).
    """
    size = norm(gradient)
    cg = SteihaugCG(hvp, gradient / -size, preconditioner)
    total = 0.0
    for gain in cg.iterate(limit):
        total += gain
        reach = norm(cg.point)
        if (
            (cg.count * gain < 0.5 * total and not forcing)
            or c_e * size * reach * reach * reach > 2 * total
            or norm(cg.residual) <= (forcing or min(0.1, math.sqrt(size)))
        ):
            break
    if cg.count > cg.indefinite:
        preconditioner.learn(*cg.pairs())
    return cg.model(-size) if cg.count else None


def negative_curvature(
    gradient: Tensor, hvp: Operator, limit: float, tolerance: float, seed: int
) -> Subspace | None:
    """A direction of curvature below −tolerance, or None if `limit` products find none.

    While CG meets only positive curvature, the residual's part along a negative eigenvector cannot
    shrink. A random vector has a part of about 1/√n along each, so a residual far below that rules
    them all out.
    """
    start = random_like(gradient, seed)
    start /= norm(start)
    shift = max(tolerance, 10 * epsilon(start) * norm(hvp(start)))
    cg = SteihaugCG(lambda vector: hvp(vector) + shift * vector, start)
    for _ in cg.iterate(limit):
        if norm(cg.residual) <= CG_MISS_PROBABILITY / math.sqrt(len(start)):
            break
    if not cg.indefinite:
        return None
    # CG ends where the curvature is barely negative. Lanczos deepens it.
    model = cg.model(0.0)
    lowest = leftmost_eigenpair(
        lambda vector: as_tensor(hvp(like(start, vector))),
        as_tensor(like(start, model.mix[:, 0]) @ model.rows),
        None,
        model.curvatures[0] - shift,
        0.1,
        min(limit - cg.count, REFINEMENTS),
    )
    if lowest.value >= -tolerance:
        return None
    row = like(start, lowest.vector)[None]
    count = 1 + cg.count + lowest.hvp_count
    return Subspace(row, np.eye(1), np.array([lowest.value]), host(row @ gradient), count)
