"""SHSODM and SCRN through a replayed critic. docs/method/critic.md has the method."""

import abc
import time
from dataclasses import asdict
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from dowel import logger
from garage import EnvSpec, EpisodeBatch
from garage.sampler import Sampler
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import Tensor

from shsodm_garage.algos import subsolvers
from shsodm_garage.algos.device import policy_size, resolve_device
from shsodm_garage.algos.line_search import backtrack
from shsodm_garage.algos.loop import Algorithm, Row
from shsodm_garage.algos.parts import check_policy, check_sampler, check_second_derivatives
from shsodm_garage.algos.safeguard import Safeguard, keep_statistics
from shsodm_garage.checks import check_choice, check_count, check_finite, check_positive
from shsodm_garage.envs.wrappers import task_returns
from shsodm_garage.estimators.critic import CriticEstimator
from shsodm_garage.estimators.episodes import flat_observations
from shsodm_garage.optim import NotFiniteError, Operator, Rule
from shsodm_garage.policies.base import as_input, update_normalisers
from shsodm_garage.policies.copying import copy_of

# `radius` is for this many action dimensions. The KL divergence is a sum over them.
USUAL_DIMENSIONS, DIMENSION_POWER = 6, 0.7


class CriticAlgorithm(Algorithm):
    """After each batch, rounds of many critic updates and one policy step.

    Args:
        env_spec: The environment's specification.
        policy: A torch `StochasticPolicy` on the CPU, Gaussian or over discrete actions.
        sampler: Any garage `Sampler`.
        round_steps: Environment steps for each round.
        warmup_steps: Steps before the policy first moves, for one that is trained already.
            Later steps that lower the return of that time are undone, and σ does not grow.
        radius: The bound on a step's mean KL divergence, with six action dimensions.
        hessian: "critic", or "zero" as a control.
        fisher_steps: The dimension of the Krylov space that a step is solved in.
        fisher_damping: Added to the Fisher matrix's diagonal.
        device: Where the critic lives and the steps are found. The policy stays on the CPU for
            the sampler, and the replay stays there too.
        **options: As for `CriticEstimator`.

    Attributes:
        last_fault: Why the policy is being left as it is, or None once a round has gone well.
    """

    COLUMNS = (
        *Algorithm.COLUMNS,
        *("Step/Fraction", "Solver/GradientNorm", "Solver/Products"),
        *("Critic/MeanValue", "Critic/Error"),
    )
    last_fault: str | None = None
    _safeguard: Safeguard | None = None

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        sampler: Sampler,
        *,
        round_steps: int = 250,
        warmup_steps: int = 0,
        radius: float = 0.2,
        hessian: str = "critic",
        fisher_steps: int = 10,
        fisher_damping: float = 0.05,
        device: str | torch.device = "cpu",
        **options: Any,
    ) -> None:
        check_count(round_steps=round_steps, fisher_steps=fisher_steps)
        check_count(warmup_steps=warmup_steps or None)
        check_positive(radius=radius, fisher_damping=fisher_damping)
        check_choice("hessian", hessian, ("critic", "zero"))
        check_policy(policy, env_spec)
        check_second_derivatives(policy, env_spec)
        check_sampler(sampler, policy)
        self.policy, self._sampler = policy, sampler
        self.max_episode_length = env_spec.max_episode_length
        self._round_steps, self._radius, self._hessian = round_steps, radius, hessian
        self._fisher_steps, self._fisher_damping = fisher_steps, fisher_damping
        widths = pairwise(options.get("critic_hidden_sizes", ()))
        size = max(policy_size(policy), sum(a * b for a, b in widths))
        self._warmup_steps, self._device = warmup_steps, resolve_device(device, size)
        self._estimator = CriticEstimator(env_spec, policy, device=self._device, **options)
        self._safeguard = Safeguard() if warmup_steps else None

    @property
    def discount(self) -> float:
        return self._estimator.discount

    @abc.abstractmethod
    def _solve(self, gradient: Tensor, hvp: Operator, radius: float | None) -> tuple[Tensor, Row]:
        """A step of Euclidean norm at most `radius`, and the solver's log columns."""

    def update(self, episodes: EpisodeBatch) -> Row:
        """Replay the episodes, and take the rounds that they pay for. The row is the last one's."""
        row = dict.fromkeys(self.COLUMNS, np.nan) | {"Step/Accepted": 0, "Time/Direction": 0.0}
        began, estimator = time.perf_counter(), self._estimator
        may_move = self._passes_safeguard(episodes)
        # The rounds work on a copy, so that a fault in any of them leaves the policy untouched.
        policy, before = copy_of(self.policy).to(self._device), estimator.steps
        try:
            estimator.add(episodes)
            update_normalisers(policy, as_input(policy, flat_observations(episodes)))
            if self._safeguard:
                keep_statistics(self.policy, policy)
            for _ in range(before // self._round_steps, estimator.steps // self._round_steps):
                row |= estimator.fit(policy)
                fitted, self.last_fault = time.perf_counter(), None
                if may_move and estimator.steps >= self._warmup_steps:
                    row |= self._improve(policy, row["Critic/Error"])
                    row["Time/Direction"] += time.perf_counter() - fitted
        except NotFiniteError as error:
            logger.log(f"Step skipped and policy left as it was: {error}")
            row["Step/Accepted"], self.last_fault = 0, str(error)
        if self.last_fault is None:
            self.policy.load_state_dict(policy.state_dict())
        seconds = time.perf_counter() - began
        return row | {"Step/Finite": int(self.last_fault is None), "Time/Update": seconds}

    def _passes_safeguard(self, episodes: EpisodeBatch) -> bool:
        if self._safeguard is None or not np.isfinite(returns := task_returns(episodes)).all():
            return True
        is_warm = self._estimator.steps + len(episodes.rewards) >= self._warmup_steps
        return self._safeguard.allows(self.policy, returns.tolist(), is_warm)

    def _improve(self, policy: StochasticPolicy, error: float) -> Row:
        """Algorithm 3's body: estimate g and H, solve for d, and move to x + d."""
        here, max_kl = self._estimator.derivatives(policy, self._hessian), self._max_kl()
        if self._safeguard:
            max_kl *= self._safeguard.scale(here.loss.spread, error, self._estimator.critic.mean)
            if not max_kl:
                return {"Step/Accepted": 0}
        gradient = check_finite("the gradient", here.gradient)
        direction, row = subsolvers.solve_in_fisher_metric(
            self._solve, here, here.fisher, self._fisher_damping, self._fisher_steps, max_kl
        )
        row |= {"Solver/GradientNorm": float(gradient.norm()), "Policy/Entropy": here.entropy}

        def judge(fraction: float) -> float | None:
            return kl if (kl := here.divergence()) <= max_kl else None

        row |= backtrack(here.parameters, check_finite("the step", direction), judge)
        self._estimator.adapt_noise(policy, here, may_grow=self._safeguard is None)
        return row

    def _max_kl(self) -> float:
        # A long step on a critic that has seen few episodes can leave a poor gait for good.
        scale = self._estimator.trust * self._estimator.stage.pace
        dimensions = self._estimator.actions.dimensions / USUAL_DIMENSIONS
        return self._radius * dimensions**DIMENSION_POWER * scale

    def state_dict(self) -> dict[str, Any]:
        return {
            "policy": self.policy.state_dict(),
            "estimator": self._estimator.state_dict(),
            "fault": self.last_fault,
            "safeguard": self._safeguard and asdict(self._safeguard),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.policy.load_state_dict(state["policy"])
        self._estimator.load_state_dict(state["estimator"])
        self.last_fault = state["fault"]
        self._safeguard = state["safeguard"] and Safeguard(**state["safeguard"])


class CriticSHSODM(CriticAlgorithm):
    """Takes `c_e`, `delta` and `lanczos_steps` as `SHSODM` does, and its base class's options."""

    COLUMNS = (*CriticAlgorithm.COLUMNS, *subsolvers.HOMOGENEOUS_COLUMNS)

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        sampler: Sampler,
        *,
        c_e: float | None = None,
        delta: float | None = None,
        lanczos_steps: int = 3,
        **options: Any,
    ) -> None:
        check_count(lanczos_steps=lanczos_steps)
        super().__init__(env_spec, policy, sampler, **options)
        self._rule, self._lanczos_steps = Rule(c_e, delta), lanczos_steps

    def _solve(self, gradient: Tensor, hvp: Operator, radius: float | None) -> tuple[Tensor, Row]:
        return subsolvers.solve_homogeneous(gradient, hvp, radius, self._rule, self._lanczos_steps)


class CriticSCRN(CriticAlgorithm):
    """Takes `rho`, `lipschitz` and `inner_steps` as `SCRN` does, and its base class's options."""

    COLUMNS = (*CriticAlgorithm.COLUMNS, *subsolvers.CUBIC_COLUMNS)

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        sampler: Sampler,
        *,
        rho: float = 1.0,
        lipschitz: float = 0.1,
        inner_steps: int = 100,
        **options: Any,
    ) -> None:
        check_positive(rho=rho, lipschitz=lipschitz)
        check_count(inner_steps=inner_steps)
        super().__init__(env_spec, policy, sampler, **options)
        self._cubic = rho, lipschitz, inner_steps

    def _solve(self, gradient: Tensor, hvp: Operator, radius: float | None) -> tuple[Tensor, Row]:
        return subsolvers.solve_cubic(gradient, hvp, radius, *self._cubic)
