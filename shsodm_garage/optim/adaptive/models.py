"""The quadratic models that one iteration can build, in a small problem and in a large one."""

import math
from functools import cached_property

import numpy as np
from torch import Tensor

from shsodm_garage.checks import NotFiniteError
from shsodm_garage.optim.adaptive import conjugate, dense
from shsodm_garage.optim.adaptive.preconditioner import Preconditioner
from shsodm_garage.optim.adaptive.scaling import equilibrate, scaled
from shsodm_garage.optim.adaptive.state import Iterate, Settings, State
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.steps.homogeneous import Subproblem
from shsodm_garage.optim.vectors import host, library, like, norm


class Models:
    """Builds the subproblems at one iterate."""

    def __init__(self, here: Iterate, settings: Settings, state: State) -> None:
        self.here, self.settings, self.state = here, settings, state
        self._limit = settings.max_steps or 10 * len(here.point)
        self.is_small = len(here.point) <= min(dense.MAX_SIZE, self._limit)
        self.slope = norm(here.gradient)
        if not math.isfinite(self.slope):
            raise NotFiniteError("the gradient is not finite")
        state.first_slope = state.first_slope or self.slope
        default = 0.0 if self.is_small else 1e-6 * min(1.0, state.first_slope)
        self.gtol = default if settings.gtol is None else settings.gtol

    @cached_property
    def _hessian(self) -> np.ndarray:
        return dense.full_hessian(self.here.hvp, self.here.point)

    @cached_property
    def scale(self) -> Tensor:
        """Units that balance the Hessian here, whatever units the user chose."""
        point, state = self.here.point, self.state
        hvp = like(point, self._hessian).__matmul__ if self.is_small else self.here.hvp
        return equilibrate(hvp, point, state.scale, state.iteration)

    def for_descent(self, state: State, thorough: bool) -> Subspace | Subproblem | None:
        """The model for an ordinary step. If `thorough` it reaches to Newton's, for any C_e."""
        here, settings = self.here, self.settings
        if self.is_small and settings.tol is None:
            height = max(abs(here.loss), abs(state.first_loss or 0.0))
            sizes = dense.typical_sizes(here, self._hessian, state.sizes, height)
            state.sizes = sizes.tolist()
            sizes = np.ones_like(sizes) if settings.radius else sizes
            model = dense.whole_space(here.gradient, self._hessian, sizes)
            state.c_e = state.c_e or 10 * math.hypot(*model.gradient)  # A third of x, or less.
            return model
        if not state.c_e:  # The first step is no longer than x, in any unit of the loss.
            unit = 1.0 if state.scale is None else state.scale
            reach = max(1.0, norm(here.point / unit))
            state.c_e = norm(here.gradient * unit) / reach / reach
        if settings.tol is not None:
            return self.exact()
        c_e = 0.0 if thorough else state.c_e
        tolerance = 0.01 if thorough or state.flat else here.forcing
        memory = state.memory if state.memory and state.memory.s.dtype == here.point.dtype else None
        if memory and (path := self._path(state.scale, memory, c_e, tolerance)):
            return path
        state.memory = Preconditioner.empty(here.point)  # There is none, or rounding spoilt it.
        return self._path(state.scale, state.memory, c_e, tolerance)

    def exact(self) -> Subproblem:
        """The paper's subproblem, in the Euclidean norm."""
        here, settings, seed = self.here, self.settings, self.state.iteration
        return Subproblem(
            here.gradient, here.hvp, None, settings.max_steps, settings.tol, seed=seed
        )

    def newton(self) -> Subspace | None:
        """A model that holds Newton's step, and does not depend on the variables' units."""
        if self.is_small:
            return dense.whole_space(self.here.gradient, self._hessian, host(self.scale))
        return self._path(self.scale, Preconditioner.empty(self.scale), 0.0, 0.01)

    def negative_curvature(self) -> Subspace | None:
        """A model with curvature below −gtol. A user's gtol or radius is in the user's units."""
        here, settings, seed = self.here, self.settings, self.state.iteration
        own = settings.gtol or settings.radius
        scale = library(here.point).ones_like(here.point) if own else self.scale
        if self.is_small:
            whole = dense.whole_space(here.gradient, self._hessian, host(scale))
            return whole if whole.curvatures[0] < -self.gtol else None
        gradient, hvp = scale * here.gradient, scaled(here.hvp, scale)
        model = conjugate.negative_curvature(gradient, hvp, self.gtol, self._limit, seed)
        return model and model.stretched(scale)

    def _path(
        self, scale: Tensor | None, memory: Preconditioner, c_e: float, tolerance: float
    ) -> Subspace | None:
        gradient = self.here.gradient if scale is None else scale * self.here.gradient
        hvp = scaled(self.here.hvp, scale)
        model = conjugate.descent_subspace(gradient, hvp, memory, c_e, self._limit, tolerance)
        return model if scale is None else model and model.stretched(scale)
