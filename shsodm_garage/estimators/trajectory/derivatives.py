"""The policy gradient, and products with the policy Hessian that never form a matrix.

Write s_t = ∇log π(a_t|x_t), w_t for the step's weight and Φ = Σ_t w_t log π(a_t|x_t). Then
∇J ≈ ∇Φ, and ∇²J ≈ ∇²Φ plus an outer product, which is where the estimators differ:

    trajectory   ½ Σ_{t,u} (w_t + w_u) s_t s_uᵀ       the paper's ∇Φ ∇log p(τ)ᵀ, symmetrised
    causal       Σ_{t,u} w_max(t,u) κ^|t−u| s_t s_uᵀ   unbiased too when the trace κ is 1
    step         Σ_t w_t s_t s_tᵀ                      the likelihood-ratio surrogate's Hessian
    phi          none                                  garage's loss differentiated twice

t and u range over one episode. `zero` sets the whole Hessian to 0, as a control.
"""

import math
from functools import cache, partial

import torch
from torch import Tensor, nn
from torch.distributions import kl_divergence

from shsodm_garage.checks import check_choice
from shsodm_garage.estimators.model import Model, Outcome, Trials
from shsodm_garage.estimators.trajectory.advantages import Batch
from shsodm_garage.estimators.trajectory.closed_form import ClosedFormLikelihood
from shsodm_garage.estimators.trajectory.likelihoods import AutogradLikelihood, Likelihood
from shsodm_garage.optim import Derivatives
from shsodm_garage.policies import MultiCategoricalMLPPolicy
from shsodm_garage.policies.anatomy import dissect

HESSIANS = ("trajectory", "causal", "step", "phi", "zero")


def likelihood(policy: nn.Module, observations: Tensor, actions: Tensor) -> Likelihood:
    """In closed form for a Gaussian or categorical tanh MLP, and otherwise by autograd."""
    anatomy = dissect(policy)
    parameters = list(policy.parameters())
    if (
        anatomy
        and not isinstance(policy, MultiCategoricalMLPPolicy)
        and not (anatomy.has_layer_norm or anatomy.squashes)
        # No parameter may be frozen, unused, or shared between layers.
        and all(parameter.requires_grad for parameter in parameters)
        and sorted(map(id, parameters)) == sorted(map(id, anatomy.tensors()))
    ):
        return ClosedFormLikelihood(anatomy, parameters, observations, actions)
    return AutogradLikelihood(policy, observations, actions)


class PolicyDerivatives:
    """The gradient and Hessian of the loss −J. The policy must not change while this is in use."""

    def __init__(
        self, policy: nn.Module, batch: Batch, hessian: str = "trajectory", trace: float = 1.0
    ) -> None:
        check_choice("hessian", hessian, HESSIANS)
        self._policy = policy
        self._batch = batch
        self._hessian = hessian
        self._trace = trace
        self.likelihood = likelihood(policy, batch.observations, batch.actions)
        self.gradient = -self.likelihood.weigh(batch.weights)

    def hvp(self, vector: Tensor) -> Tensor:
        if self._hessian == "zero":
            return torch.zeros_like(vector)
        return -self.likelihood.hvp(vector, self._coefficients)

    def model(self, fisher_stride: int = 1, estimate: Derivatives | None = None) -> Model:
        """With F from one step in `fisher_stride`, and g and H from `estimate` if one is given."""
        estimate = estimate or self
        fisher = cache(partial(self.likelihood.fisher, fisher_stride))
        # A variance-reduced gradient is not this batch's, so the surrogate's slope is corrected.
        measure = partial(self._measure, Trials(self._policy), self.gradient - estimate.gradient)
        return Model(
            gradient=estimate.gradient,
            hvp=estimate.hvp,
            fvp=lambda vector: fisher()(vector),
            measure=measure,
            policy=self._policy,
            observations=self._batch.observations,
        )

    @torch.no_grad()
    def _measure(self, trials: Trials, correction: Tensor, step: Tensor) -> Outcome:
        """The gain is that of the likelihood-ratio surrogate, Σ w_t π′_t/π_t."""
        try:
            there = likelihood(trials.after(step), self._batch.observations, self._batch.actions)
        except ValueError:  # torch refuses a distribution whose parameters are NaN.
            return Outcome(math.nan, math.nan)
        kl = kl_divergence(self.likelihood.distribution, there.distribution).mean()
        ratios = (there.log_probs - self.likelihood.log_probs).expm1()
        return Outcome(
            *torch.stack([kl, self._batch.weights @ ratios + correction @ step]).tolist()
        )

    def _coefficients(self, scores: Tensor) -> Tensor:
        """c such that the outer product times v is Σ c_t s_t, from the scores s_t·v."""
        batch = self._batch
        weights = batch.weights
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
    totals = values.clone()
    reach = 1
    while reach < len(totals):
        same_episode = episode[reach:] == episode[:-reach]
        totals[reach:] += trace**reach * totals[:-reach] * same_episode
        reach *= 2
    return totals
