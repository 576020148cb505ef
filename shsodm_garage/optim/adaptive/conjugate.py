"""A few good directions for a large problem, from the path of conjugate gradients.

The path is kept as a few legs, each the sum of some successive moves. So memory does not grow
with the products, and nothing is reorthogonalised. The legs are conjugate: H is diagonal on them.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from shsodm_garage.checks import NotFiniteError
from shsodm_garage.optim.adaptive.preconditioner import Preconditioner
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.steps.lanczos import Operator, leftmost_eigenpair, length, to_host

LEGS, REFINEMENTS = 10, 16
MISS_PROBABILITY = 1e-3  # That a random right-hand side hides an eigenvalue from a finished solve.


class Path:
    """Preconditioned conjugate gradients on Hx = b, up to the first curvature that is not positive.

    Attributes:
        curvatures: sᵀHs for each leg s.
        gains: bᵀs for each leg s.
        bent: Whether the last leg is a direction of such curvature.
    """

    def __init__(self, hvp: Operator, b: Tensor, precondition: Operator | None = None) -> None:
        self._hvp, self._precondition = hvp, precondition or (lambda vector: vector)
        self._rows, self._images = b.new_empty(2, LEGS + 1, len(b))
        self.residual, self.point = b.clone(), torch.zeros_like(b)
        self.curvatures: list[float] = []
        self.gains: list[float] = []
        self.count, self.bent, self._stride = 0, False, 1

    def walk(self, limit: float) -> Iterator[float]:
        """Take one product at a time, and yield the gain of each move."""
        direction = self._precondition(self.residual).clone()
        slope = float(self.residual.dot(direction))
        while self.count < limit and 0 < slope < math.inf:
            image = self._hvp(direction)
            curvature = float(direction.dot(image))
            if not math.isfinite(curvature):
                raise NotFiniteError("a Hessian-vector product is not finite")
            # Curvature so slight that the move would overflow counts as none.
            self.bent = curvature <= slope * torch.finfo(image.dtype).tiny ** 0.5
            size = 1.0 if self.bent else slope / curvature
            self._record(direction, image, size, size * size * curvature, size * slope)
            if self.bent:
                return
            self.point.add_(direction, alpha=size)
            self.residual.sub_(image, alpha=size)
            yield size * slope
            better = self._precondition(self.residual)
            slope, last = float(self.residual.dot(better)), slope
            direction = better.add(direction, alpha=slope / last)

    def _record(self, move: Tensor, image: Tensor, size: float, bend: float, gain: float) -> None:
        if len(self.gains) == LEGS and self.count % self._stride == 0 and not self.bent:
            for matrix in (self._rows, self._images):
                matrix[: LEGS // 2] = matrix[:LEGS:2] + matrix[1:LEGS:2]
            for values in (self.curvatures, self.gains):
                values[:] = [a + b for a, b in zip(values[::2], values[1::2], strict=True)]
            self._stride *= 2
        if self.bent or self.count % self._stride == 0:
            torch.mul(move, size, out=self._rows[len(self.gains)])
            torch.mul(image, size, out=self._images[len(self.gains)])
            self.curvatures.append(bend)
            self.gains.append(gain)
        else:
            self._rows[len(self.gains) - 1].add_(move, alpha=size)
            self._images[len(self.gains) - 1].add_(image, alpha=size)
            self.curvatures[-1] += bend
            self.gains[-1] += gain
        self.count += 1

    @property
    def legs(self) -> Tensor:
        return self._rows[: len(self.gains)]

    def pairs(self) -> tuple[Tensor, Tensor]:
        """The legs of positive curvature and their images, rescaled to sᵀHs = 1."""
        count = len(self.gains) - self.bent
        sizes = self.point.new_tensor([[value**-0.5] for value in self.curvatures[:count]])
        return self._rows[:count] * sizes, self._images[:count] * sizes

    def eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        """H's Ritz values on the legs, and the legs' weights in each Ritz vector."""
        legs, limits = self.legs, torch.finfo(self.point.dtype)
        gram = to_host(legs @ legs.T)
        if len(gram) == 1:
            square = gram + limits.tiny
            return self.curvatures / square[0], square**-0.5
        # Rounding may have made the legs dependent. It is then their norm that gives way.
        gram += np.diag(10 * len(gram) * limits.eps * gram.diagonal() + limits.tiny)
        sizes = gram.diagonal() ** -0.5
        spread, axes = np.linalg.eigh(gram * sizes * sizes[:, None])
        whiten = sizes[:, None] * axes / np.sqrt(abs(spread))
        values, vectors = np.linalg.eigh(whiten.T * self.curvatures @ whiten)
        return values if self.bent else np.sort(abs(values)), whiten @ vectors


def descent_subspace(
    gradient: Tensor,
    size: float,
    hvp: Operator,
    preconditioner: Preconditioner,
    c_e: float,
    limit: float,
    thorough: bool,
) -> Subspace | None:
    """Walk towards Newton's step for as long as the products pay. None if there is no way to go.

    The walk ends when the residual is small, when the cubic term would undo a longer step, or,
    unless `thorough`, when a move gains less than half of the mean so far (Nash's test).
    `size` is the gradient's norm.
    """
    path, total = Path(hvp, gradient / -size, preconditioner), 0.0
    for gain in path.walk(limit):
        total += gain
        reach = float(vector_norm(path.point))
        if (
            (path.count * gain < 0.5 * total and not thorough)
            or c_e * size * reach * reach * reach > 2 * total
            or float(vector_norm(path.residual)) <= min(0.1, math.sqrt(size))
        ):
            break
    if not path.count:
        return None
    if path.count > path.bent:
        preconditioner.learn(*path.pairs())
    values, mix = path.eigenpairs()
    return Subspace(path.legs, mix, values, -size * np.array(path.gains), path.count)


def negative_curvature(
    gradient: Tensor, hvp: Operator, tolerance: float, limit: float, seed: int
) -> Subspace | None:
    """A direction of curvature below −tolerance, or None if `limit` products find none.

    While conjugate gradients meets only positive curvature, the residual's part along a negative
    eigenvector cannot shrink. A random vector has a part of about 1/√n along each, so a residual
    far below that rules them all out.
    """
    generator = torch.Generator().manual_seed(seed)
    start = torch.randn(len(gradient), generator=generator, dtype=gradient.dtype)
    start = (start / start.norm()).to(gradient.device)
    rounding = 10 * torch.finfo(gradient.dtype).eps
    shift = math.nan

    def shifted(vector: Tensor) -> Tensor:
        nonlocal shift
        image = hvp(vector)
        if math.isnan(shift):
            shift = max(tolerance, rounding * length(image))
        return image.add(vector, alpha=shift)

    path = Path(shifted, start)
    for _ in path.walk(limit):
        if float(vector_norm(path.residual)) <= MISS_PROBABILITY / math.sqrt(len(start)):
            break
    if not path.bent:
        return None
    values, mix = path.eigenpairs()
    value, count = values[0] - shift, path.count
    vector = start.new_tensor(mix[:, 0]) @ path.legs
    if count < limit:  # The path ends where the curvature is barely negative. Lanczos deepens it.
        lowest = leftmost_eigenpair(hvp, vector, None, value, 0.1, min(limit - count, REFINEMENTS))
        value, vector, count = lowest.value, lowest.vector, count + lowest.hvp_count
    if value >= -tolerance:
        return None
    row = vector[None] / length(vector)
    return Subspace(row, np.ones((1, 1)), np.array([value]), to_host(row @ gradient), count)
