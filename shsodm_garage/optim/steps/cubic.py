"""SCRN's subsolver: gradient descent on the cubic model."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from shsodm_garage.checks import check_count, check_positive
from shsodm_garage.optim.steps.lanczos import random_start
from shsodm_garage.optim.vectors import Operator, finite, norm

TEST_PERIOD = 25  # Steps between two tests of convergence, where a test waits for a device.


@dataclass(frozen=True)
class CubicStep:
    """A step d, the products it took, and whether the model's gradient fell to tolerance."""

    direction: Tensor
    hvp_count: int
    converged: bool
    rayleigh_quotient: float | None = None  # dᵀHd/‖d‖², which a Cauchy step knows.


def takes_cauchy_step(gradient: Tensor, rho: float, lipschitz: float) -> bool:
    """Whether ‖g‖ ≥ l²/ρ, where `cubic_step` takes one product only."""
    return norm(gradient) >= lipschitz**2 / rho


def cubic_step(
    gradient: Tensor,
    hvp: Operator,
    *,
    rho: float,
    lipschitz: float,
    max_steps: int = 100,
    perturbation: float = 1e-6,
    tol: float = 1e-4,
    seed: int = 0,
) -> CubicStep:
    """Lower gᵀd + ½dᵀHd + (ρ/6)‖d‖³, the model that `homogeneous_step` solves at C_e = ρ/2.

    If ‖g‖ ≥ l²/ρ the step is the Cauchy step, the model's minimum along −g. Otherwise it is
    gradient descent from 0 at the rate 1/(20 l), on a gradient perturbed to escape the hard case.

    Args:
        gradient: g, of shape (n,).
        hvp: v ↦ Hv.
        rho: ρ, the Hessian's Lipschitz constant.
        lipschitz: l, the gradient's Lipschitz constant.
        max_steps: The most descent steps, of one product each.
        perturbation: The norm of the random vector added to g.
        tol: Stop when the perturbed model's gradient is this small, relative to ‖g‖. On a
            GPU that is tested at every 25th step.
        seed: Seeds the perturbation.

    Raises:
        NotFiniteError: If g or a product is not finite, or the descent diverges.
    """
    check_positive(rho=rho, lipschitz=lipschitz, perturbation=perturbation or None, tol=tol)
    check_count(max_steps=max_steps)
    gradient = gradient.detach()
    gradient_norm = finite("the gradient", norm(gradient))
    if gradient_norm >= lipschitz**2 / rho:
        unit = gradient / gradient_norm
        beta = finite("a Hessian-vector product", float(unit @ hvp(unit).detach())) / rho
        radius = -beta + math.sqrt(beta**2 + 2 * gradient_norm / rho)
        return CubicStep(-radius * unit, hvp_count=1, converged=False, rayleigh_quotient=beta * rho)

    noise = random_start(gradient, seed)
    gradient = gradient + perturbation / noise.norm() * noise
    bound = tol * norm(gradient)
    rate = 1 / (20 * lipschitz)
    period = 1 if gradient.is_cpu else TEST_PERIOD
    direction = -rate * gradient  # The first step, from 0, needs no product.
    for count in range(1, max_steps + 1):
        # The model's gradient, g + Hd + (ρ/2)‖d‖d.
        residual = gradient + hvp(direction).detach()
        residual.addcmul_(direction, torch.linalg.vector_norm(direction), value=rho / 2)
        is_due = count % period == 0 or count == max_steps
        if is_due and finite("the cubic model's gradient", norm(residual)) <= bound:
            return CubicStep(direction, count, converged=True)
        direction = direction.add(residual, alpha=-rate)
    return CubicStep(direction, max_steps, converged=False)
