"""The stochastic cubic-regularised Newton method, the paper's second-order rival."""

from functools import partial
from typing import Any

import torch
from garage import EnvSpec
from garage.sampler import Sampler
from torch import Tensor

from shsodm_garage.algos.on_policy import Row
from shsodm_garage.algos.second_order import SecondOrderAlgorithm
from shsodm_garage.optim import Operator, cubic_step
from shsodm_garage.optim.checks import check_count, check_positive
from shsodm_garage.optim.cubic import takes_cauchy_step


class SCRN(SecondOrderAlgorithm):
    """Each step lowers the cubic model by gradient descent, and is then cut to the radius.

    Args:
        rho: ρ, the weight of the cubic term (ρ/6)‖d‖³.
        lipschitz: l, which sets the subsolver's rate, 1/(20 l).
        inner_steps: The most descent steps, of one Hessian-vector product each.
        **options: As for `SecondOrderAlgorithm`.
    """

    COLUMNS = (*SecondOrderAlgorithm.COLUMNS, "Solver/Converged")

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: Any,
        baseline: Any,
        sampler: Sampler,
        *,
        rho: float = 10.0,
        lipschitz: float = 5.0,
        inner_steps: int = 100,
        **options: Any,
    ) -> None:
        check_positive(rho=rho, lipschitz=lipschitz)
        check_count(inner_steps=inner_steps)
        super().__init__(env_spec, policy, baseline, sampler, **options)
        self._rho, self._lipschitz, self._inner_steps = rho, lipschitz, inner_steps

    def _solve(self, gradient: Tensor, hvp: Operator, radius: float | None) -> tuple[Tensor, Row]:
        solve = partial(
            cubic_step,
            gradient,
            rho=self._rho,
            lipschitz=self._lipschitz,
            max_steps=self._inner_steps,
            seed=int(torch.randint(2**31, ())),
        )
        descends = not takes_cauchy_step(gradient, self._rho, self._lipschitz)
        if descends and len(gradient) < self._inner_steps:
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
