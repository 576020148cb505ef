"""The stochastic homogeneous second-order descent method."""

from typing import Any

from garage import EnvSpec
from garage.np.baselines import Baseline
from garage.sampler import Sampler
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import Tensor

from shsodm_garage.algos.on_policy import Row
from shsodm_garage.algos.second_order import SecondOrderAlgorithm
from shsodm_garage.algos.subsolvers import HOMOGENEOUS_COLUMNS, solve_homogeneous
from shsodm_garage.checks import check_count
from shsodm_garage.optim import Operator, Rule


class SHSODM(SecondOrderAlgorithm):
    """Algorithm 3 for policies: each step comes from the leftmost eigenvector of A(δ).

    Args:
        c_e: Search for the δ at which θ = C_e‖d‖.
        delta: Or fix δ. With neither, δ is the least that keeps the step within the radius.
        lanczos_steps: The most Hessian-vector products in a step. The sampled Hessian is noisy
            and an exact solve follows the noise, so a few do better than many.
        **options: As for `SecondOrderAlgorithm`: `norm`, `radius`, `hessian`, `device`,
            `discount`, `gae_lambda` and the rest.
    """

    COLUMNS = (*SecondOrderAlgorithm.COLUMNS, *HOMOGENEOUS_COLUMNS)

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        baseline: Baseline,
        sampler: Sampler,
        *,
        c_e: float | None = None,
        delta: float | None = None,
        lanczos_steps: int = 2,
        **options: Any,
    ) -> None:
        check_count(lanczos_steps=lanczos_steps)
        super().__init__(env_spec, policy, baseline, sampler, **options)
        self._rule, self._lanczos_steps = Rule(c_e, delta), lanczos_steps

    def _solve(self, gradient: Tensor, hvp: Operator, radius: float | None) -> tuple[Tensor, Row]:
        return solve_homogeneous(gradient, hvp, radius, self._rule, self._lanczos_steps)
