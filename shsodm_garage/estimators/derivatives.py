"""The policy gradient, and products with the policy Hessian that never form a matrix.

Write s_t = ∇log π(a_t|x_t), w_t for the step's weight and Φ = Σ_t w_t log π(a_t|x_t). Then
∇J ≈ ∇Φ, and ∇²J ≈ ∇²Φ plus an outer product, which is where the estimators differ:

    trajectory   ½ Σ_{t,u} (w_t + w_u) s_t s_uᵀ       the paper's ∇Φ ∇log p(τ)ᵀ, symmetrised
    causal       Σ_{t,u} w_max(t,u) κ^|t−u| s_t s_uᵀ   unbiased too when the trace κ is 1
    step         Σ_t w_t s_t s_tᵀ                      the likelihood-ratio surrogate's Hessian
    phi          none                                  garage's loss differentiated twice

t and u range over one episode. `zero` sets the whole Hessian to 0, as a control.
"""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from shsodm_garage.estimators.advantages import Batch
from shsodm_garage.optim.autograd import pull_back
from shsodm_garage.optim.checks import check_choice

HESSIANS = ("trajectory", "causal", "step", "phi", "zero")


def trainable(policy: nn.Module) -> list[Tensor]:
    return [parameter for parameter in policy.parameters() if parameter.requires_grad]


class PolicyDerivatives:
    """The gradient and Hessian of the loss −J. The policy must not change while this is in use.

    Attributes:
        gradient: (n,)
        distribution: The policy's distribution at each step.
        log_likelihoods: (N,), of the actions taken.
    """

    def __init__(
        self, policy: nn.Module, batch: Batch, hessian: str = "trajectory", trace: float = 1.0
    ) -> None:
        check_choice("hessian", hessian, HESSIANS)
        self._batch, self._hessian, self._trace = batch, hessian, trace
        self._parameters = trainable(policy)
        self.distribution: Distribution = policy(batch.observations)[0]
        self.log_likelihoods = self.distribution.log_prob(batch.actions)
        # ∇Φ·v is linear in the weights, so its derivative in w_t is s_t·v: one pass gives both.
        self._weights = batch.weights.clone().requires_grad_()
        self._slope = pull_back(
            self.log_likelihoods, self._parameters, self._weights, create_graph=hessian != "zero"
        )
        self.gradient = -self._slope.detach()

    def hvp(self, vector: Tensor) -> Tensor:
        if self._hessian == "zero":
            return torch.zeros_like(vector)
        if self._hessian == "phi":
            return -pull_back(self._slope, self._parameters, vector)
        both = pull_back(self._slope, [*self._parameters, self._weights], vector)
        curvature, scores = both[: len(vector)], both[len(vector) :]
        outer = pull_back(self.log_likelihoods, self._parameters, self._coefficients(scores))
        return -(curvature + outer)

    def _coefficients(self, scores: Tensor) -> Tensor:
        """c such that the outer product times v is Σ c_t s_t, from the scores s_t·v."""
        batch, weights = self._batch, self._batch.weights
        if self._hessian == "step":
            return weights * scores
        if self._hessian == "causal":
            past = _traced_sum(scores, batch.episode, self._trace)
            future = _traced_sum((weights * scores).flip(0), batch.episode.flip(0), self._trace)
            return weights * (past - scores) + future.flip(0)
        return (weights * batch.episode_totals(scores) + batch.episode_totals(weights * scores)) / 2


def _traced_sum(values: Tensor, episode: Tensor, trace: float) -> Tensor:
    """Σ_{u≤t} trace^(t−u) values_u within each episode, as a scan of log N vector operations."""
    totals, reach = values.clone(), 1
    while reach < len(totals):
        same_episode = episode[reach:] == episode[:-reach]
        totals[reach:] += trace**reach * totals[:-reach] * same_episode
        reach *= 2
    return totals
