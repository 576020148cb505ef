"""Units for the variables, in which the Hessian's rows are all about as long."""

import numpy as np
from torch import Tensor

from shsodm_garage.checks import NotFiniteError
from shsodm_garage.optim.vectors import Operator, epsilon, library, random_like

SAMPLES = (2, 2, 2, 2, 8)  # Products in each round. Only the last round's noise stays whole.


def scaled(hvp: Operator, scale: Tensor | None) -> Operator:
    """The products of S H S, which is the Hessian in the variables x / scale."""
    return hvp if scale is None else lambda vector: scale * hvp(scale * vector)


def equilibrate(hvp: Operator, point: Tensor, start: Tensor | None, seed: int) -> Tensor:
    """Ruiz's iteration, on row norms that random products estimate. The least unit is 1.

    Each round halves the logarithm of the imbalance. Unlike the diagonal, a row's norm does not
    vanish where the curvature changes sign.
    """
    xp, generator = library(point), np.random.default_rng(seed)
    scale = xp.ones_like(point) if start is None else start
    for count in SAMPLES:
        inputs = outputs = xp.zeros_like(point)
        for _ in range(count):
            vector = random_like(point, generator)
            inputs, outputs = inputs + abs(vector), outputs + abs(scaled(hvp, scale)(vector))
        if not xp.isfinite(outputs).all():
            raise NotFiniteError("a Hessian-vector product is not finite")
        rows = outputs / inputs
        scale = scale / xp.where(rows > 0, rows / rows.max(), 1.0) ** 0.5
        scale = (scale / scale.min()).clip(max=1 / epsilon(point))
    return scale
