"""The whole Hessian of a small problem, whose variables may be in very different units."""

import numpy as np
import torch
from torch import Tensor

from shsodm_garage.checks import NotFiniteError, check_finite
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.steps.lanczos import Operator, to_host

MAX_SIZE = 24


def full_hessian(hvp: Operator, like: Tensor) -> np.ndarray:
    units = torch.eye(len(like), dtype=like.dtype, device=like.device)
    matrix = to_host(check_finite("a Hessian-vector product", torch.stack([*map(hvp, units)])))
    return matrix / 2 + matrix.T / 2


def typical_sizes(
    point: Tensor, gradient: Tensor, hessian: np.ndarray, before: list[float] | None
) -> np.ndarray:
    """The unit in which each variable's move is measured: its own size, of late.

    A variable may be near 0 by chance. So its unit is raised, to 1 at most, until it covers the
    variable's own Newton step, and the loss is a thousandth as sensitive to it as to any other.
    """
    sizes = np.maximum(abs(to_host(point)), 0.8 * np.array(before or 0.0))
    curvatures = abs(hessian.diagonal())
    with np.errstate(all="ignore"):
        felt = 1e-3 * (sizes * np.sqrt(curvatures)).max() / np.sqrt(curvatures)
        floor = np.fmin(1.0, np.fmax(felt, abs(to_host(gradient)) / curvatures))
    sizes = np.maximum(sizes, floor)
    return np.where(sizes > 0, sizes, 1.0).clip(1e-100, 1e50)


def whole_space(gradient: Tensor, hessian: np.ndarray, sizes: np.ndarray) -> Subspace:
    """The exact model, in the norm ‖d / sizes‖."""
    with np.errstate(over="ignore"):
        scaled = hessian * sizes * sizes[:, None]
    if not np.isfinite(scaled).all():
        raise NotFiniteError("the Hessian, in the variables' own units, is not finite")
    values, vectors = np.linalg.eigh(scaled)
    # An eigenvalue that is lost in rounding is no reason to move, nor to move far.
    largest = abs(values).max()
    lost = values > -10 * torch.finfo(gradient.dtype).eps * largest
    values[lost] = np.maximum(abs(values[lost]), np.finfo(float).eps * largest)
    order = values.argsort()
    rows = torch.eye(len(sizes), dtype=gradient.dtype, device=gradient.device)
    mix = sizes[:, None] * vectors[:, order]
    return Subspace(rows, mix, values[order], to_host(gradient), len(sizes))
