"""Metrics: coordinates in which the trust region is a ball. K-FAC's is in `kfac`."""

import math
from dataclasses import dataclass

from torch import Tensor

from shsodm_garage.estimators import Model
from shsodm_garage.optim import Operator, metric_basis


@dataclass(frozen=True)
class Metric:
    """A matrix M = L Lᵀ, which measures a step d by ‖Lᵀd‖. Lᵀd is the whitened step.

    Attributes:
        whiten: g ↦ L⁻¹g, a gradient in whitened coordinates. These may be fewer.
        lift: d ↦ L⁻ᵀd, a whitened step as a change in the parameters. So `lift(whiten(g))` is the
            natural gradient M⁻¹g.
        radius: The trust region is a ball of this size in whitened coordinates. None for no bound.
        max_kl: If M stands for the Fisher matrix, radius²/2, which the line search enforces.
    """

    whiten: Operator
    lift: Operator
    radius: float | None
    max_kl: float | None = None

    def whitened(self, hvp: Operator) -> Operator:
        """v ↦ L⁻¹ H L⁻ᵀ v."""
        return lambda vector: self.whiten(hvp(self.lift(vector)))


def euclidean(radius: float | None) -> Metric:
    """M = I."""
    return Metric(Tensor.clone, Tensor.clone, radius)


def fisher(whiten: Operator, lift: Operator, max_kl: float) -> Metric:
    """For coordinates in which KL ≈ ½‖d‖²."""
    return Metric(whiten, lift, math.sqrt(2 * max_kl), max_kl)


def krylov(model: Model, max_kl: float, damping: float, steps: int) -> Metric:
    """M = F + damping·I within span(g, Mg, M²g, …), where conjugate gradients would search."""
    basis = metric_basis(model.gradient, lambda v: model.fvp(v) + damping * v, steps).vectors
    return fisher(basis.mv, basis.T.mv, max_kl)
