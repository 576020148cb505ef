"""The whole Hessian of a small problem, whose variables may be in very different units."""

import numpy as np
from torch import Tensor

from shsodm_garage.checks import NotFiniteError
from shsodm_garage.optim.adaptive.state import Iterate
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.vectors import Operator, epsilon, host, library, like

MAX_SIZE = 24


def full_hessian(hvp: Operator, point: Tensor) -> np.ndarray:
    images = [hvp(unit) for unit in like(point, np.eye(len(point)))]
    half = host(library(point).concat(images)).reshape(len(point), -1) / 2
    return half + half.T


def typical_sizes(
    here: Iterate, hessian: np.ndarray, before: list[float] | None, height: float
) -> np.ndarray:
    """The unit in which each variable's move is measured: its own size, of late.

    A variable may be near 0 by chance. So its unit is raised, to 1 at most, until it covers the
    variable's own Newton step, and the loss is a thousandth as sensitive to it as to any other.
    It may be far from 0 by chance too. So a unit may change the loss by 10⁸ times `height` at most.
    """
    sizes = np.maximum(abs(host(here.point)), 0.8 * np.array(before or 0.0))
    curvatures = abs(hessian.diagonal())
    sizes = np.minimum(sizes, 1e4 * np.sqrt((height or np.inf) / curvatures))
    felt = 1e-3 * (sizes * np.sqrt(curvatures)).max() / np.sqrt(curvatures)
    sizes = np.maximum(sizes, np.fmin(1.0, np.fmax(felt, abs(host(here.gradient)) / curvatures)))
    return np.minimum(np.where(sizes > 1e-100, sizes, 1.0), 1e50)


def whole_space(gradient: Tensor, hessian: np.ndarray, sizes: np.ndarray) -> Subspace:
    """The exact model, in the norm ‖d / sizes‖."""
    scaled = hessian * sizes * sizes[:, None]
    if not np.isfinite(scaled).all():
        raise NotFiniteError("the Hessian is not finite")
    values, vectors = np.linalg.eigh(scaled)
    largest = max(-values[0], values[-1])
    if values[0] < 2.0**-52 * largest:
        # An eigenvalue that is lost in rounding is no reason to move, nor to move far.
        lost = values > -10 * epsilon(gradient) * largest
        values[lost] = np.maximum(abs(values[lost]), 2.0**-52 * largest)
        values, vectors = np.sort(values), vectors[:, values.argsort()]
    rows = like(gradient, np.eye(len(sizes)))
    return Subspace(rows, sizes[:, None] * vectors, values, host(gradient), len(sizes))
