"""The step rules of SHSODM and SCRN. A researcher's own has the same form: see `contract`.

A report reads their fields, so torch is imported only once a step is taken.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from shsodm_garage.hyperparameters import Count, Positive, Real

if TYPE_CHECKING:
    from torch import Tensor

    from shsodm_garage.estimators import Model
    from shsodm_garage.updates.contract import Row
    from shsodm_garage.updates.metrics import Metric


@dataclass
class Homogeneous:
    """SHSODM's step, from the leftmost eigenvector of A(δ) = [[H, g], [gᵀ, −δ]].

    Attributes:
        c_e: Search for the δ at which θ = C_e‖d‖, as Algorithm 1 does.
        delta: Or fix δ. Either way δ rises as far as it takes to keep the step within the radius.
        lanczos_steps: The most Hessian-vector products in a step. The sampled Hessian is noisy
            and an exact solve follows the noise, so a few do better than many.
    """

    COLUMNS = (
        "Solver/Theta",
        "Solver/Delta",
        "Solver/RitzMin",
        "Solver/RitzMax",
        "Solver/Products",
    )
    c_e: Positive | None = None
    delta: Real | None = None
    lanczos_steps: Count = 2

    def __post_init__(self) -> None:
        if self.c_e is not None and self.delta is not None:
            raise ValueError("give c_e, to search for delta, or delta, to fix it, but not both")

    def __call__(self, model: Model, metric: Metric) -> tuple[Tensor, Row]:
        from shsodm_garage.optim import homogeneous_step

        gradient = metric.whiten(model.gradient)
        step = homogeneous_step(
            gradient,
            metric.whitened(model.hvp),
            c_e=self.c_e,
            delta=self.delta,
            radius=metric.radius,
            max_steps=self.lanczos_steps,
        )
        return metric.lift(step.direction), {
            "Solver/Theta": step.theta,
            "Solver/Delta": step.delta,
            "Solver/RitzMin": step.ritz_min,
            "Solver/RitzMax": step.ritz_max,
            "Solver/Products": step.hvp_count,
            "Solver/Curvature": -2 * (step.decrease + float(gradient @ step.direction)),
        }


@dataclass
class Cubic:
    """SCRN's step: gradient descent on gᵀd + ½dᵀHd + (ρ/6)‖d‖³, cut to the radius.

    Attributes:
        rho: ρ.
        lipschitz: l. Where ‖g‖ ≥ l²/ρ the step is the Cauchy step. Elsewhere the rate is 1/(20 l).
        inner_steps: The most descent steps, of one Hessian-vector product each.
    """

    COLUMNS = ("Solver/Converged", "Solver/Products")
    rho: Positive = 1.0
    lipschitz: Positive = 0.1
    inner_steps: Count = 100

    def __call__(self, model: Model, metric: Metric) -> tuple[Tensor, Row]:
        import torch

        from shsodm_garage.optim import cubic_step, takes_cauchy_step

        gradient = metric.whiten(model.gradient)
        hvp = metric.whitened(model.hvp)
        descends = not takes_cauchy_step(gradient, self.rho, self.lipschitz)
        # In a Krylov space's few coordinates, the whole matrix costs fewer products.
        if is_dense := descends and len(gradient) < self.inner_steps:
            hvp = torch.stack([hvp(axis) for axis in torch.ones_like(gradient).diag()]).mv
        step = cubic_step(
            gradient,
            hvp,
            rho=self.rho,
            lipschitz=self.lipschitz,
            max_steps=self.inner_steps,
            seed=int(torch.randint(2**31, ())),
        )
        direction = step.direction
        if metric.radius is not None and (norm := float(direction.norm())) > metric.radius:
            direction = direction * (metric.radius / norm)
        row: Row = {
            "Solver/Converged": int(step.converged),
            "Solver/Products": len(gradient) if is_dense else step.hvp_count,
        }
        if step.rayleigh_quotient is not None:
            row["Solver/Curvature"] = step.rayleigh_quotient * float(direction @ direction)
        return metric.lift(direction), row


@dataclass
class ShortCubic(Cubic):
    """VR-SCRN's, whose ρ suits its shorter radius."""

    rho: Positive = 3.0
