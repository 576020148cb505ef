"""The stochastic cubic-regularised Newton method, the paper's second-order rival."""

from typing import Any

from garage import EnvSpec
from garage.np.baselines import Baseline
from garage.sampler import Sampler
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import Tensor

from shsodm_garage.algos.on_policy import Row
from shsodm_garage.algos.second_order import SecondOrderAlgorithm
from shsodm_garage.algos.subsolvers import CUBIC_COLUMNS, solve_cubic
from shsodm_garage.checks import check_count, check_positive
from shsodm_garage.optim import Operator


class SCRN(SecondOrderAlgorithm):
    """Each step lowers the cubic model by gradient descent, and is then cut to the radius.

    Args:
        rho: ρ, the weight of the cubic term (ρ/6)‖d‖³.
        lipschitz: l, which sets the subsolver's rate, 1/(20 l).
        inner_steps: The most descent steps, of one Hessian-vector product each.
        **options: As for `SecondOrderAlgorithm`.
    """

    COLUMNS = (*SecondOrderAlgorithm.COLUMNS, *CUBIC_COLUMNS)

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        baseline: Baseline,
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
        return solve_cubic(gradient, hvp, radius, self._rho, self._lipschitz, self._inner_steps)
