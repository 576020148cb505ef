"""Scaling: the norm in which a step is measured, and the preconditioner that goes with it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from shsodm_garage.optim.adaptive.conjugate import descent_subspace
from shsodm_garage.optim.adaptive.models import Models, Scale
from shsodm_garage.optim.adaptive.preconditioner import Preconditioner
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.vectors import host

PERIOD = 100  # The least products between two trials of new units.


@dataclass
class Scaling:
    """The variables' units, and what has been learnt of H in them."""

    sizes: list[float] | None = None  # The units in a small problem.
    scale: Scale = 1.0  # Those in a large one, which stay 1 until others prove better.
    preconditioner: Preconditioner | None = None  # In those units.
    products: int = 0  # Taken by the models so far.
    next_scaling: int = PERIOD  # The products at which new units are next tried.

    def dense_model(self, models: Models, first_loss: float) -> Subspace:
        """A small problem's, where each move is measured against the variable's size of late.

        A variable may be near 0 by chance. So its unit is raised, to 1 at most, until it covers
        the variable's own Newton step, and the loss is a thousandth as sensitive to it as to any
        other. It may be far from 0 by chance too. So a unit may change the loss by 10⁸ times the
        loss's own size at most.
        """
        here = models.here
        height = max(abs(here.loss), abs(first_loss)) or np.inf
        curvatures = abs(models.hessian.diagonal())
        sizes = np.maximum(abs(host(here.point)), 0.8 * np.array(self.sizes or 0.0))
        sizes = np.minimum(sizes, 1e4 * np.sqrt(height / curvatures))
        sensitive = 1e-3 * (sizes * np.sqrt(curvatures)).max() / np.sqrt(curvatures)
        newton = abs(host(here.gradient)) / curvatures
        sizes = np.maximum(sizes, np.fmin(1.0, np.fmax(sensitive, newton)))
        sizes = np.minimum(np.where(sizes > 1e-100, sizes, 1.0), 1e50)
        self.sizes = sizes.tolist()
        model = models.dense(np.ones_like(sizes) if models.settings.radius else sizes)
        self.products += model.hvp_count
        return model

    def krylov_model(self, models: Models, c_e: float, forcing: float) -> Subspace | None:
        """A large problem's, from preconditioned CG. The preconditioner learns from it."""
        point = models.here.point
        model = None
        if self.preconditioner and self.preconditioner.s.dtype == point.dtype:
            model = models.krylov(self.scale, descent_subspace, self.preconditioner, c_e, forcing)
        if not model:  # There is none, or rounding has spoilt it.
            self.preconditioner = Preconditioner.empty(point)
            model = models.krylov(self.scale, descent_subspace, self.preconditioner, c_e, forcing)
        if model:
            self.products += model.hvp_count
        return model

    def dual_square(self, gradient: Tensor) -> float:
        """gᵀH⁻¹g as the preconditioner has it, which is what a gradient is worth to the loss."""
        gradient = self.scale * gradient
        return float(
            gradient @ (self.preconditioner(gradient) if self.preconditioner else gradient)
        )

    def rival(self, models: Models) -> Self | None:
        """Ever more rarely, a scaling in balanced units, if they differ tenfold from these."""
        if self.products < self.next_scaling:
            return None
        self.next_scaling = self.products * 3 // 2 + PERIOD
        change = models.balanced / self.scale
        if change.max() < 10 * change.min():
            return None
        return replace(self, scale=models.balanced, preconditioner=None)

    def doubt(self, preconditioner: bool = False) -> None:
        """Try new units at the next step, and drop the preconditioner if it is doubted too."""
        self.next_scaling = 0
        if preconditioner:
            self.preconditioner = None

    def restart(self) -> None:
        self.sizes = None

    def make_euclidean(self) -> None:
        if isinstance(self.scale, Tensor):
            self.scale = 1.0
            self.preconditioner = None
