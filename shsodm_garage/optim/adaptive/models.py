"""The quadratic models that one iteration can build, in a small problem and in a large one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from torch import Tensor

from shsodm_garage.optim.adaptive import conjugate
from shsodm_garage.optim.adaptive.iterate import Iterate, SolverSettings
from shsodm_garage.optim.adaptive.preconditioner import Preconditioner
from shsodm_garage.optim.adaptive.subspace import Subspace
from shsodm_garage.optim.steps.homogeneous import Subproblem
from shsodm_garage.optim.vectors import epsilon, finite, host, library, like, random_like

MAX_DENSE = 24  # Variables, up to which the whole Hessian is formed.
RUIZ_SAMPLES = (2, 2, 2, 2, 8)  # Products in each sweep. Only the last one's noise stays whole.
Scale = Tensor | float  # The diagonal of S. In the variables x / S, the Hessian is S H S.


@dataclass
class Models:
    """Builds the subproblems at one iterate, and keeps what they share. It changes no state."""

    here: Iterate
    settings: SolverSettings
    scale: Scale  # The units in use, from which balanced ones are sought.
    seed: int  # Of the random products.

    def __post_init__(self) -> None:
        finite("the gradient", self.here.gradient_norm)
        self._size = len(self.here.point)
        self._limit = self.settings.max_steps or 10 * self._size
        self.is_small = self._size <= min(MAX_DENSE, self._limit)

    @cached_property
    def _axes(self) -> Tensor:
        return like(self.here.point, np.eye(self._size))

    @cached_property
    def hessian(self) -> np.ndarray:
        """Of a small problem, from n products."""
        images = library(self._axes).concat(list(map(self.here.hvp, self._axes)))
        half = host(images).reshape(self._size, -1) / 2
        return half + half.T

    @cached_property
    def balanced(self) -> Tensor:
        """Units in which H's rows are about as long, whatever units the user chose.

        Ruiz's equilibration, S ← S / √(row norms of S H S), with the norms estimated by random
        products. Each sweep halves the logarithm of the imbalance. Unlike the diagonal, a row's
        norm does not vanish where the curvature changes sign. The least unit is 1.
        """
        point = self.here.point
        xp = library(point)
        hvp = like(point, self.hessian).__matmul__ if self.is_small else self.here.hvp
        generator = np.random.default_rng(self.seed)
        scale = cast(Tensor, self.scale)
        for count in RUIZ_SAMPLES:
            inputs = outputs = xp.zeros_like(point)
            for _ in range(count):
                vector = random_like(point, generator)
                inputs = inputs + abs(vector)
                outputs = outputs + abs(scale * hvp(scale * vector))
            finite("a Hessian-vector product", float(outputs.max()))
            rows = outputs / inputs
            scale = scale / xp.where(rows > 0, rows / rows.max(), 1.0) ** 0.5
            scale = (scale / scale.min()).clip(max=1 / epsilon(point))
        return scale

    def dense(self, units: np.ndarray) -> Subspace:
        """The exact model of a small problem, in the norm ‖d / units‖."""
        scaled = self.hessian * units * units[:, None]
        finite("the Hessian", abs(scaled).max())
        values, vectors = np.linalg.eigh(scaled)
        largest = abs(values).max()
        if values[0] < 2.0**-52 * largest:
            # An eigenvalue that is lost in rounding is no reason to move, nor to move far.
            lost = values > -10 * epsilon(self.here.point) * largest
            values[lost] = np.maximum(abs(values[lost]), 2.0**-52 * largest)
            vectors = vectors[:, values.argsort()]
            values.sort()
        mix = units[:, None] * vectors
        return Subspace(self._axes, mix, values, host(self.here.gradient) @ mix, len(units))

    def krylov(
        self, scale: Scale, build: Callable[..., Subspace | None], *arguments: object
    ) -> Subspace | None:
        """A model from `conjugate`, which is built in the variables x / scale and steps in x."""
        if isinstance(scale, float):  # It is 1.
            return build(self.here.gradient, self.here.hvp, self._limit, *arguments)

        def hvp(vector: Tensor) -> Tensor:
            return scale * self.here.hvp(scale * vector)

        model = build(scale * self.here.gradient, hvp, self._limit, *arguments)
        if model:
            model.rows *= scale
        return model

    def exact(self) -> Subproblem:
        """The paper's subproblem, in the Euclidean norm."""
        cap = self.settings.max_steps
        here = self.here
        return Subproblem(here.gradient, here.hvp, None, cap, self.settings.tol, seed=self.seed)

    def newton(self) -> Subspace | None:
        """A model that holds Newton's step, and does not depend on the variables' units."""
        if self.is_small:
            return self.dense(host(self.balanced))
        preconditioner = Preconditioner.empty(self.balanced)
        return self.krylov(self.balanced, conjugate.descent_subspace, preconditioner, 0.0, 0.01)

    def negative_curvature(self, gtol: float) -> Subspace | None:
        """A model with curvature below −gtol. A user's gtol or radius is in the user's units."""
        point = self.here.point
        is_users = self.settings.gtol or self.settings.radius
        scale = library(point).ones_like(point) if is_users else self.balanced
        if self.is_small:
            model = self.dense(host(scale))
            return model if model.curvatures[0] < -gtol else None
        return self.krylov(scale, conjugate.negative_curvature, gtol, self.seed)
