"""SHSODM and SCRN through a replayed critic. docs/method/critic.md has the method."""

import abc
import copy
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from dowel import logger
from garage import EnvSpec, EpisodeBatch, Trainer
from garage.sampler import Sampler
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import Tensor

from shsodm_garage.algos import subsolvers
from shsodm_garage.algos.device import policy_size, resolve_device
from shsodm_garage.algos.line_search import backtrack
from shsodm_garage.algos.loop import Algorithm, Row
from shsodm_garage.algos.parts import check_policy, check_sampler, check_second_derivatives
from shsodm_garage.checks import check_choice, check_count, check_finite, check_positive
from shsodm_garage.estimators.critic import CriticDerivatives, CriticEstimator, FactoredFisher
from shsodm_garage.estimators.episodes import flat_observations
from shsodm_garage.estimators.jacobians import trainable
from shsodm_garage.optim import NotFiniteError, Operator, Rule, read, write
from shsodm_garage.policies.base import as_input, update_normalisers
from shsodm_garage.policies.copying import copy_of
from shsodm_garage.policies.normaliser import keep_statistics
from shsodm_garage.sampling import BatchedSampler, Learner

HESSIAN_SHARE = 0.25  # H and the KL divergence get so many states of their own, for each of g's.
AVERAGING = 0.05  # The share of the policy that each round's iterate replaces.
RAMP = 2  # After the warm-up, the step's length grows from 0 over this many times its steps.
WEIGHT_DECAY = 1e-4  # Of a round whose step is fully trusted.


class CriticAlgorithm(Algorithm):
    """Rounds of many critic updates and one policy step. `policy` is the iterates' running mean.

    Args:
        env_spec: The environment's specification.
        policy: A torch `StochasticPolicy` on the CPU, Gaussian or over discrete actions.
        sampler: Any garage `Sampler`. With `BatchedSampler`, rounds come in mid-episode.
        round_steps: Environment steps for each round. Fewer cost time and save samples.
        warmup_steps: Steps before the policy first moves. Give a trained policy 20,000.
        radius: The bound on a step's mean KL divergence.
        hessian: "critic", or "zero" as a control.
        fisher_damping: Added to each Kronecker factor's diagonal, as a share of its mean.
        device: Where the critic lives and the steps are found. The policy stays on the CPU for
            the sampler, and the replay stays there too.
        **options: As for `CriticEstimator`.

    Attributes:
        last_fault: Why the policy is being left as it is, or None once a round has gone well.
    """

    COLUMNS = (
        *Algorithm.COLUMNS,
        *("Step/Fraction", "Solver/GradientNorm", "Solver/Products"),
        *("Critic/MeanValue", "Critic/Error", "Critic/Trust"),
    )
    last_fault: str | None = None
    _epoch_start: dict[str, Any] | None = None  # While an epoch learns as it samples.
    _lead: Tensor | None = None  # Of the latest iterate over the policy.

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        sampler: Sampler,
        *,
        round_steps: int = 128,
        warmup_steps: int = 2500,
        radius: float = 0.3,
        hessian: str = "critic",
        fisher_damping: float = 0.3,
        device: str | torch.device = "cpu",
        **options: Any,
    ) -> None:
        check_count(round_steps=round_steps)
        check_count(warmup_steps=warmup_steps or None)
        check_positive(radius=radius, fisher_damping=fisher_damping)
        check_choice("hessian", hessian, ("critic", "zero"))
        check_policy(policy, env_spec)
        check_second_derivatives(policy, env_spec)
        check_sampler(sampler, policy)
        self.policy, self._sampler = policy, sampler
        self.max_episode_length = env_spec.max_episode_length
        self._round_steps, self._radius, self._hessian = round_steps, radius, hessian
        self._fisher = FactoredFisher(fisher_damping)
        widths = pairwise(options.get("critic_hidden_sizes", ()))
        size = max(policy_size(policy), sum(a * b for a, b in widths))
        self._warmup_steps, self._device = warmup_steps, resolve_device(device, size)
        self._estimator = CriticEstimator(env_spec, policy, device=self._device, **options)

    @property
    def discount(self) -> float:
        return self._estimator.discount

    @abc.abstractmethod
    def _solve(self, gradient: Tensor, hvp: Operator, radius: float | None) -> tuple[Tensor, Row]:
        """A step of Euclidean norm at most `radius`, and the solver's log columns."""

    def update(self, episodes: EpisodeBatch) -> Row:
        """Replay the episodes, and take the rounds that they pay for. The row is the last one's."""
        self._estimator.replay.trim()
        with self._at_iterate():
            return self._try_to_learn(episodes)

    def state_dict(self) -> dict[str, Any]:
        return self._epoch_start or {
            "policy": copy.deepcopy(self.policy.state_dict()),
            "estimator": self._estimator.state_dict(),
            "fisher": self._fisher.grams,
            "lead": self._lead,
            "fault": self.last_fault,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.policy.load_state_dict(state["policy"])
        self._estimator.load_state_dict(state["estimator"])
        self._fisher.grams, self._lead = state["fisher"], state["lead"]
        self.last_fault = state["fault"]

    def _epoch(self, trainer: Trainer) -> tuple[EpisodeBatch, Row]:
        if not isinstance(self._sampler, BatchedSampler):
            return super()._epoch(trainer)
        rows: list[Row] = []

        def learn(steps: EpisodeBatch) -> float:
            rows.append(self._try_to_learn(steps))
            return self._estimator.exploration.correlation

        self._estimator.replay.trim()
        # A task may fail in mid-episode, and a snapshot must then be of the last whole epoch.
        self._epoch_start, began = self.state_dict(), time.perf_counter()
        learner = Learner(learn, self._round_steps, self._estimator.exploration.correlation)
        with self._at_iterate(), self._sampler.teaching(learner):
            episodes = trainer.obtain_episodes(trainer.step_itr)
        self._epoch_start, seconds = None, time.perf_counter() - began
        times = {key: sum(row[key] for row in rows) for key in ("Time/Direction", "Time/Update")}
        last = next((row for row in rows[::-1] if row["Critic/Error"] >= 0), rows[-1])
        times["Time/Sampling"] = seconds - times["Time/Update"]
        return episodes, last | times | {"Step/Finite": min(row["Step/Finite"] for row in rows)}

    @contextmanager
    def _at_iterate(self) -> Iterator[None]:
        """The latest iterate acts, so that the critic soon sees where it has misled the policy."""
        parameters = trainable(self.policy)
        self._mean = read(parameters)
        if self._lead is not None and self._lead.shape == self._mean.shape:  # Or a layer froze.
            write(parameters, self._mean + self._lead.to(self._mean))
        try:
            yield
        finally:
            self._lead = read(parameters) - self._mean
            write(parameters, self._mean)

    def _try_to_learn(self, episodes: EpisodeBatch) -> Row:
        began = time.perf_counter()
        row = dict.fromkeys(self.COLUMNS, np.nan) | {"Step/Accepted": 0, "Time/Direction": 0.0}
        try:
            row |= self._learn(episodes)
        except NotFiniteError as error:
            if self.last_fault is None:
                logger.log(f"Step skipped and policy left as it was: {error}")
            self.last_fault = str(error)
        seconds = time.perf_counter() - began
        return row | {"Step/Finite": int(self.last_fault is None), "Time/Update": seconds}

    def _learn(self, episodes: EpisodeBatch) -> Row:
        """On a copy, so that a fault in any round leaves the policy untouched."""
        estimator, policy = self._estimator, copy_of(self.policy).to(self._device)
        before, parameters, row = estimator.steps, trainable(policy), Row({"Time/Direction": 0.0})
        mean = self._mean
        if estimator.add(episodes) and self._ramp < 1:
            # Only falls teach a new critic where they lie, and they must not reach the mean.
            write(parameters, mean.to(self._device))
        update_normalisers(policy, as_input(policy, flat_observations(episodes)))
        keep_statistics(self.policy, policy, before)
        for done in range(before // self._round_steps, estimator.steps // self._round_steps):
            row |= estimator.fit(policy)
            fitted, self.last_fault = time.perf_counter(), None
            if (done + 1) * self._round_steps >= self._warmup_steps:
                row |= self._improve(policy)
                mean = mean.lerp(read(parameters).cpu(), AVERAGING)
                row["Time/Direction"] += time.perf_counter() - fitted
        if self.last_fault is None:
            self._mean = mean
            self.policy.load_state_dict(policy.state_dict())
        return row

    def _improve(self, policy: StochasticPolicy) -> Row:
        """Algorithm 3's body: estimate g and H, solve for d, and move to x + d."""
        here, parameters = self._estimator.derivatives(policy), trainable(policy)
        norm, trust = float(check_finite("the gradient", here.gradient).norm()), self._trust(here)
        row = {
            "Solver/GradientNorm": norm,
            "Policy/Entropy": here.loss.entropy,
            "Critic/Trust": trust,
        }
        if not (max_kl := trust * self._radius) * norm:
            return row
        # The step fits the states that g is taken on, and moves them thrice as far as others.
        other = self._estimator.derivatives(policy, HESSIAN_SHARE)
        direction, solved = self._solve_in_factored_metric(here, other, max_kl)
        direction -= WEIGHT_DECAY * math.sqrt(trust) * read(parameters)

        def judge(fraction: float) -> float | None:
            return kl if (kl := other.divergence()) <= max_kl else None

        self._estimator.exploration.adapt(here.loss, math.sqrt(trust))
        return row | solved | backtrack(parameters, check_finite("the step", direction), judge)

    def _trust(self, here: CriticDerivatives) -> float:
        """The share of `radius` to use. A new critic is sure of slopes that it has not tested."""
        return self._ramp**2 * self._estimator.trust(here)

    @property
    def _ramp(self) -> float:
        """0 as the warm-up ends, and at most 1."""
        age = self._estimator.steps / self._warmup_steps - 1 if self._warmup_steps else RAMP
        return min(1, age / RAMP)

    def _solve_in_factored_metric(
        self, here: CriticDerivatives, other: CriticDerivatives, max_kl: float
    ) -> tuple[Tensor, Row]:
        """Solve in coordinates where KL ≈ ½‖d‖², and exactly so along the natural gradient."""
        parameters, states = here.jacobian.parameters, len(here.jacobian.outputs)
        metric = self._fisher.update(parameters, here.calls, here.draw_scores, states)
        gradient = metric.whiten(here.gradient)
        # The factors leave out how the layers act together, which makes F many times larger.
        scale = 1 / (other.fisher_norm(metric.lift(gradient / gradient.norm())) or 1)

        def hvp(vector: Tensor) -> Tensor:
            if self._hessian == "zero":
                return torch.zeros_like(vector)
            return scale**2 * metric.whiten(other.hvp(metric.lift(vector)))

        step, row = self._solve(scale * gradient, hvp, math.sqrt(2 * max_kl))
        return scale * metric.lift(step), row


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
        lanczos_steps: int = 2,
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
