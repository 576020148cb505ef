"""The update that SHSODM and SCRN share. They differ in `_solve` alone."""

import abc
import math
from typing import Any

import torch
from garage import EnvSpec
from garage.np.baselines import Baseline
from garage.sampler import Sampler
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import Tensor, nn
from torch.distributions import kl_divergence

from shsodm_garage.algos.device import policy_size, resolve_device
from shsodm_garage.algos.line_search import backtrack
from shsodm_garage.algos.on_policy import OnPolicyAlgorithm, Row
from shsodm_garage.algos.parts import check_second_derivatives
from shsodm_garage.algos.subsolvers import solve_in_fisher_metric
from shsodm_garage.checks import (
    check_choice,
    check_count,
    check_finite,
    check_fraction,
    check_positive,
)
from shsodm_garage.estimators import HESSIANS, Batch, PolicyDerivatives, likelihood
from shsodm_garage.estimators.jacobians import trainable
from shsodm_garage.estimators.trajectory.likelihoods import mean_entropy
from shsodm_garage.optim import Derivatives, NotFiniteError, Operator, read, write
from shsodm_garage.policies.copying import copy_of


class SecondOrderAlgorithm(OnPolicyAlgorithm):
    """A policy step from the sampled gradient and Hessian.

    Args:
        norm: "euclidean" takes the solver's step as it is. "kl" solves in the Fisher metric and
            backtracks until the mean KL divergence is within `radius` and the surrogate improves.
        radius: The bound on ‖d‖, or on the mean KL divergence. None needs `norm="euclidean"`.
        hessian: The estimator: "trajectory" (the paper's), "causal", "step", "phi" or "zero".
        trace: The decay of the causal estimator's cross terms.
        fisher_steps: The dimension of the Krylov space that the KL step is solved in.
        fisher_stride: Estimate the Fisher matrix from one step in this many.
        fisher_damping: Added to the Fisher matrix's diagonal.
        device: Where the update runs: "auto", "cpu", "cuda" or "cuda:N". The policy stays on
            the CPU for the sampler, and a copy goes to the device.
        **advantage_options: As for `OnPolicyAlgorithm`.
    """

    COLUMNS = (
        *OnPolicyAlgorithm.COLUMNS,
        "Step/Fraction",
        "Solver/GradientNorm",
        "Solver/Products",
    )

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        baseline: Baseline,
        sampler: Sampler,
        *,
        norm: str = "kl",
        radius: float | None = 0.05,
        hessian: str = "trajectory",
        trace: float = 1.0,
        fisher_steps: int = 10,
        fisher_stride: int = 4,
        fisher_damping: float = 0.01,
        device: str | torch.device = "cpu",
        **advantage_options: Any,
    ) -> None:
        check_choice("norm", norm, ("kl", "euclidean"))
        check_choice("hessian", hessian, HESSIANS)
        check_positive(radius=radius, fisher_damping=fisher_damping)
        check_count(fisher_steps=fisher_steps, fisher_stride=fisher_stride)
        check_fraction(trace=trace)
        if norm == "kl" and radius is None:
            raise ValueError("norm 'kl' needs a radius")
        super().__init__(env_spec, policy, baseline, sampler, **advantage_options)
        check_second_derivatives(policy, env_spec)
        self._radius, self._hessian, self._trace = radius, hessian, trace
        self._max_kl = radius if norm == "kl" else None
        self._fisher_steps, self._fisher_stride = fisher_steps, fisher_stride
        self._fisher_damping = fisher_damping
        self._device = resolve_device(device, policy_size(policy))

    @abc.abstractmethod
    def _solve(self, gradient: Tensor, hvp: Operator, radius: float | None) -> tuple[Tensor, Row]:
        """A step of Euclidean norm at most `radius`, and the solver's log columns."""

    def _estimate(self, policy: nn.Module, batch: Batch, here: PolicyDerivatives) -> Derivatives:
        return here

    def _update_policy(self, batch: Batch) -> Row:
        """Algorithm 3's body: estimate g and H, solve for d, and move to x + d."""
        batch, policy = batch.to(self._device), self._copy_of_policy()
        here = PolicyDerivatives(policy, batch, self._hessian, self._trace)
        estimate = self._estimate(policy, batch, here)
        gradient = check_finite("the gradient", estimate.gradient)
        if self._max_kl is None:
            direction, row = self._solve(gradient, estimate.hvp, self._radius)
        else:
            fisher, steps = here.likelihood.fisher(self._fisher_stride), self._fisher_steps
            direction, row = solve_in_fisher_metric(
                self._solve, estimate, fisher, self._fisher_damping, steps, self._max_kl
            )
        row["Solver/GradientNorm"] = float(gradient.norm())
        row["Policy/Entropy"] = mean_entropy(here.likelihood.distribution, batch.actions)
        # A variance-reduced gradient is not this batch's, so correct the surrogate's slope.
        correction = float((here.gradient - gradient) @ check_finite("the step", direction))
        return row | self._move(direction, batch, here, correction)

    @torch.no_grad()
    def _move(
        self, direction: Tensor, batch: Batch, here: PolicyDerivatives, correction: float
    ) -> Row:
        """Try the step on a copy, so that a rejected one never touches the policy."""
        candidate = self._copy_of_policy()

        def judge(fraction: float) -> float | None:
            kl, gain = _compare(candidate, batch, here)
            if self._max_kl is not None:
                return kl if kl <= self._max_kl and gain + fraction * correction > 0 else None
            if not math.isfinite(kl):
                raise NotFiniteError("the policy after the step is not finite")
            return kl

        row = backtrack(trainable(candidate), direction, judge)
        write(trainable(self.policy), read(trainable(candidate)).cpu())
        return row

    def _copy_of_policy(self) -> nn.Module:
        return copy_of(self.policy).to(self._device)


def _compare(candidate: nn.Module, batch: Batch, here: PolicyDerivatives) -> tuple[float, float]:
    """The mean KL divergence to `candidate`, and its gain in the likelihood-ratio surrogate."""
    try:
        there = likelihood(candidate, batch.observations, batch.actions)
    except ValueError:  # torch refuses a distribution whose parameters are NaN.
        return math.nan, math.nan
    log_ratios = there.log_probs - here.likelihood.log_probs
    kl = kl_divergence(here.likelihood.distribution, there.distribution).mean()
    return float(kl), float(batch.weights @ log_ratios.expm1())
