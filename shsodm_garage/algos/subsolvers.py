"""From g and H to a policy step and its log columns, whichever estimator gave them."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from shsodm_garage.algos.loop import Row
from shsodm_garage.optim import (
    Derivatives,
    Operator,
    Rule,
    cubic_step,
    homogeneous_step,
    metric_basis,
    takes_cauchy_step,
)

# g, H·v and a bound on the Euclidean norm in; a step within that bound out.
Subsolver = Callable[[Tensor, Operator, float | None], tuple[Tensor, Row]]

HOMOGENEOUS_COLUMNS = ("Solver/Theta", "Solver/Delta", "Solver/RitzMin", "Solver/RitzMax")
CUBIC_COLUMNS = ("Solver/Converged",)


def solve_homogeneous(
    gradient: Tensor, hvp: Operator, radius: float | None, rule: Rule, max_steps: int
) -> tuple[Tensor, Row]:
    """SHSODM's step, from the leftmost eigenvector of A(δ)."""
    step = homogeneous_step(
        gradient, hvp, c_e=rule.c_e, delta=rule.delta, radius=radius, max_steps=max_steps
    )
    return step.direction, {
        "Solver/Theta": step.theta,
        "Solver/Delta": step.delta,
        "Solver/RitzMin": step.ritz_min,
        "Solver/RitzMax": step.ritz_max,
        "Solver/Products": step.hvp_count,
    }


def solve_cubic(
    gradient: Tensor,
    hvp: Operator,
    radius: float | None,
    rho: float,
    lipschitz: float,
    max_steps: int,
) -> tuple[Tensor, Row]:
    """SCRN's step: gradient descent on the cubic model, cut to the radius."""
    seed = int(torch.randint(2**31, ()))
    solve = partial(
        cubic_step, gradient, rho=rho, lipschitz=lipschitz, max_steps=max_steps, seed=seed
    )
    if not takes_cauchy_step(gradient, rho, lipschitz) and len(gradient) < max_steps:
        # In the KL norm's few coordinates, the whole matrix costs fewer products.
        axes = torch.eye(len(gradient), dtype=gradient.dtype, device=gradient.device)
        step, products = solve(torch.stack([hvp(axis) for axis in axes]).mv), len(axes)
    else:
        step = solve(hvp)
        products = step.hvp_count
    direction, norm = step.direction, float(step.direction.norm())
    if radius is not None and norm > radius:
        direction = direction * (radius / norm)
    return direction, {"Solver/Products": products, "Solver/Converged": int(step.converged)}


def solve_in_fisher_metric(
    solve: Subsolver,
    estimate: Derivatives,
    fisher: Operator,
    damping: float,
    steps: int,
    max_kl: float,
) -> tuple[Tensor, Row]:
    """Solve in coordinates where KL ≈ ½‖d‖², which span a Krylov space of F from g."""
    basis = metric_basis(estimate.gradient, lambda v: fisher(v) + damping * v, steps).vectors
    if len(basis) == 0:  # g = 0
        return estimate.gradient, {"Solver/Products": 0}
    gradient, radius = basis @ estimate.gradient, math.sqrt(2 * max_kl)
    step, row = solve(gradient, lambda v: basis @ estimate.hvp(v @ basis), radius)
    return step @ basis, row
