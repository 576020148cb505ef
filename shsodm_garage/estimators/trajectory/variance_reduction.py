"""Algorithm 4's recursion when the samples' distribution moves with the policy."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from shsodm_garage.checks import check_choice
from shsodm_garage.estimators.trajectory.advantages import Batch
from shsodm_garage.estimators.trajectory.derivatives import PolicyDerivatives, likelihood
from shsodm_garage.optim import RecursiveEstimate


@dataclass
class RecursivePolicyEstimate:
    """v_k and H_k from a sequence of policies, each with the batch that it sampled.

    S_k is drawn at x_k, so its derivatives at x_{k−1} weight each episode τ by
    p(τ|x_{k−1}) / p(τ|x_k). That keeps the recursion unbiased, unless `max_weight` clips it.
    The logarithm of that weight is about −KL × horizon, though, so after a large step it is
    almost always near 0. `importance="step"` weights each step by its own action's ratio, which
    is stable but ignores the shift in the states visited.

    Attributes:
        history: The policies and batches of this period, from which `update` can rebuild it.
        mean_weight: The latest weights' mean over steps, near 1 when they can be trusted.
    """

    period: int
    hessian: str = "trajectory"
    trace: float = 1.0
    max_weight: float | None = None
    importance: str = "episode"
    history: list[tuple[nn.Module, Batch]] = field(default_factory=list, init=False)
    mean_weight: float = field(default=1.0, init=False)

    def __post_init__(self) -> None:
        check_choice("importance", self.importance, ("episode", "step"))
        self._recursion = RecursiveEstimate(self.period)

    @property
    def gradient(self) -> Tensor:
        return self._recursion.gradient

    def hvp(self, vector: Tensor) -> Tensor:
        return self._recursion.hvp(vector)

    def update(self, policy: nn.Module, batch: Batch, here: PolicyDerivatives) -> None:
        """Take in a batch, and its derivatives at `policy`, which must not change afterwards."""
        if self._recursion.restarts_next:
            self.clear()
        self._recursion.update(here, lambda: self._at_previous_policy(batch, here))
        self.history.append((policy, batch))

    def clear(self) -> None:
        self._recursion.clear()
        self.history = []
        self.mean_weight = 1.0

    def _at_previous_policy(self, batch: Batch, here: PolicyDerivatives) -> PolicyDerivatives:
        previous, _ = self.history[-1]
        with torch.no_grad():
            before = likelihood(previous, batch.observations, batch.actions).log_probs
            log_ratios = before - here.likelihood.log_probs
            if self.importance == "episode":
                log_ratios = batch.episode_totals(log_ratios)
            ratios = log_ratios.clamp(max=math.log(self.max_weight or math.inf)).exp()
            self.mean_weight = float(ratios.mean())
        reweighted = batch._replace(weights=batch.weights * ratios)
        return PolicyDerivatives(previous, reweighted, self.hessian, self.trace)
