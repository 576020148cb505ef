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

from shsodm_garage.checks import check_choice
from shsodm_garage.estimators.trajectory.advantages import Batch
from shsodm_garage.estimators.trajectory.gaussian_mlp import GaussianMLPLikelihood
from shsodm_garage.estimators.trajectory.likelihoods import AutogradLikelihood, Likelihood
from shsodm_garage.policies.anatomy import dissect

HESSIANS = ("trajectory", "causal", "step", "phi", "zero")


def likelihood(policy: nn.Module, observations: Tensor, actions: Tensor) -> Likelihood:
    """In closed form for a Gaussian tanh MLP, and by autograd for any other policy."""
    anatomy, parameters = dissect(policy), list(policy.parameters())
    if (
        anatomy
        and anatomy.log_std is not None
        and not (anatomy.has_layer_norm or anatomy.squashes)
        # No parameter may be frozen, unused, or shared between layers.
        and all(parameter.requires_grad for parameter in parameters)
        and sorted(map(id, parameters)) == sorted(map(id, anatomy.tensors()))
    ):
        return GaussianMLPLikelihood(anatomy, parameters, observations, actions)
    return AutogradLikelihood(policy, observations, actions)


class PolicyDerivatives:
    """The gradient and Hessian of the loss −J. The policy must not change while this is in use."""

    def __init__(
        self, policy: nn.Module, batch: Batch, hessian: str = "trajectory", trace: float = 1.0
    ) -> None:
        check_choice("hessian", hessian, HESSIANS)
        self._batch, self._hessian, self._trace = batch, hessian, trace
        self.likelihood = likelihood(policy, batch.observations, batch.actions)
        self.gradient = -self.likelihood.weigh(batch.weights)

    def hvp(self, vector: Tensor) -> Tensor:
        if self._hessian == "zero":
            return torch.zeros_like(vector)
        return -self.likelihood.hvp(vector, self._coefficients)

    def _coefficients(self, scores: Tensor) -> Tensor:
        """c such that the outer product times v is Σ c_t s_t, from the scores s_t·v."""
        batch, weights = self._batch, self._batch.weights
        if self._hessian == "phi":
            return torch.zeros_like(scores)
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
