"""A step rule through the critic. docs/method/critic.md has the method."""

import copy
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

import torch
from dowel import logger
from garage import EnvSpec, EpisodeBatch, Trainer
from garage.sampler import Sampler
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import Tensor

from shsodm_garage.algos import parts
from shsodm_garage.algos.device import CRITIC_ON_GPU, policy_size, resolve_device, seed_from_cpu
from shsodm_garage.algos.loop import Algorithm
from shsodm_garage.algos.numerics import flushing_denormals
from shsodm_garage.estimators import Model
from shsodm_garage.estimators.critic import CriticEstimator, constants
from shsodm_garage.estimators.episodes import flat_observations
from shsodm_garage.estimators.jacobians import trainable
from shsodm_garage.hyperparameters import CriticSettings
from shsodm_garage.networks.network import shapes_of
from shsodm_garage.optim import NotFiniteError, read, write
from shsodm_garage.policies.base import as_input, update_normalisers
from shsodm_garage.policies.copying import copy_of
from shsodm_garage.sampling import BatchedSampler, Learner
from shsodm_garage.updates.contract import Row, StepRule, as_rule
from shsodm_garage.updates.rules import Cubic, Homogeneous
from shsodm_garage.updates.update import Update


class CriticAlgorithm(Algorithm):
    """Rounds of many critic updates and one policy step. `policy` is the iterates' Polyak average.

    Args:
        env_spec: The environment's specification.
        policy: A torch `StochasticPolicy` on the CPU, Gaussian or over discrete actions.
        sampler: Any garage `Sampler`. With `BatchedSampler`, rounds come in mid-episode.
        rule: The class of a step rule. By default, the homogeneous step.
        is_trained: Whether the policy has something to lose. Its normaliser then holds still
            through the warm-up, and its steps grow slowly after it.
        device: Where the critics live and the steps are found. The policy stays on the CPU for
            the sampler, and so does the replay buffer.
        **settings: The critic's, such as `round_steps` and `radius`, and the rule's own.

    Attributes:
        last_fault: Why the policy is being left as it is, or None once a round has gone well.
    """

    SETTINGS = CriticSettings
    RULE: ClassVar[type[StepRule]] = Homogeneous
    settings: CriticSettings
    columns = (
        *Algorithm.columns,
        *("Critic/MeanValue", "Critic/Error", "Critic/Temperature", "Critic/Trust"),
    )

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        sampler: Sampler,
        *,
        rule: type[StepRule] | None = None,
        is_trained: bool = True,
        device: str | torch.device = "cpu",
        **settings: object,
    ) -> None:
        rule = as_rule(rule or self.RULE)
        self._update = Update(rule, self._take_rule_settings(rule, settings), needs_gain=False)
        self.settings = self._checked(settings)
        parts.check_policy(policy, env_spec)
        parts.check_gaussian_or_discrete(policy, env_spec)
        parts.check_second_derivatives(policy, env_spec)
        parts.check_sampler(sampler, policy)
        self.policy = policy
        self.max_episode_length = env_spec.max_episode_length
        self.columns += self._update.columns
        self.last_fault: str | None = None
        sizes = env_spec.observation_space.flat_dim, *self.settings.critic_hidden_sizes
        size = max(policy_size(policy), sum(map(math.prod, shapes_of(sizes))))
        self.device = resolve_device(device, size >= CRITIC_ON_GPU)
        self._sampler = sampler
        self._estimator = CriticEstimator(env_spec, self.settings, self.device)
        self._ramp_steps = is_trained * constants.RAMP * self.settings.warmup_steps
        self._rounds = 0
        self._hold = self.settings.warmup_steps  # The step at which the policy first moves.
        self._lead: Tensor | None = None  # Of the latest iterate over the policy.
        self._epoch_start: dict[str, Any] | None = None  # While an epoch learns as it samples.

    @property
    def discount(self) -> float:
        return self._estimator.discount

    def update(self, episodes: EpisodeBatch) -> Row:
        """Store the episodes, and take the rounds that they pay for. The row is the last one's."""
        self._estimator.replay.trim()
        with self._at_iterate():
            return self._try_to_learn(episodes)

    def model(self, policy: StochasticPolicy, episodes: EpisodeBatch) -> Model:
        estimator = self._estimator
        if self._rounds * self.settings.round_steps < self._hold:
            raise ValueError("the critic is not fitted yet: train or resume the run for longer")
        offsets = torch.as_tensor(flat_observations(episodes)) - estimator.replay.origin
        here = estimator.derivatives(policy, offsets.float().to(self.device))
        return Model(here.gradient, here.hvp, here.fvp, here.measure, policy, here.observations)

    def state_dict(self) -> dict[str, Any]:
        return self._epoch_start or {
            "policy": copy.deepcopy(self.policy.state_dict()),
            "estimator": self._estimator.state_dict(),
            **self._update.state_dict(),
            "ramp_steps": self._ramp_steps,
            "rounds": self._rounds,
            "hold": self._hold,
            "lead": self._lead,
            "fault": self.last_fault,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.policy.load_state_dict(state["policy"])
        self._estimator.load_state_dict(state["estimator"])
        self._update.load_state_dict(state, self.device)
        self._ramp_steps = state["ramp_steps"]
        self._rounds = state["rounds"]
        self._hold = state["hold"]
        self._lead = state["lead"]
        self.last_fault = state["fault"]

    def _epoch(self, trainer: Trainer) -> tuple[EpisodeBatch, Row]:
        if not isinstance(self._sampler, BatchedSampler):
            return super()._epoch(trainer)
        rows: list[Row] = []

        def learn(steps: EpisodeBatch) -> None:
            rows.append(self._try_to_learn(steps))

        self._estimator.replay.trim()
        # A task may fail in mid-episode, and a snapshot must then be of the last whole epoch.
        self._epoch_start = self.state_dict()
        began = time.perf_counter()
        learner = Learner(learn, self.settings.round_steps, constants.NOISE_CORRELATION)
        with self._at_iterate(), self._sampler.learning_online(learner):
            episodes = trainer.obtain_episodes(trainer.step_itr)
        self._epoch_start = None
        times = {key: sum(row[key] for row in rows) for key in ("Time/Direction", "Time/Update")}
        times["Time/Sampling"] = time.perf_counter() - began - times["Time/Update"]
        last = next((row for row in rows[::-1] if row["Critic/Error"] >= 0), rows[-1])
        return episodes, last | times | {"Step/Finite": min(row["Step/Finite"] for row in rows)}

    @contextmanager
    def _at_iterate(self) -> Iterator[None]:
        """The latest iterate acts, so that the critic soon sees where it has misled the policy."""
        parameters = trainable(self.policy)
        self._average = read(parameters)
        if self._lead is not None and len(self._lead) == len(self._average):  # Or a layer froze.
            write(parameters, self._average + self._lead.to(self._average))
        try:
            yield
        finally:
            self._lead = read(parameters) - self._average
            write(parameters, self._average)

    def _try_to_learn(self, episodes: EpisodeBatch) -> Row:
        began = time.perf_counter()
        row = self._blank_row()
        try:
            with flushing_denormals():
                row |= self._learn(episodes)
        except NotFiniteError as error:
            if self.last_fault is None:
                logger.log(f"Step skipped and policy left as it was: {error}")
            self.last_fault = str(error)
        seconds = time.perf_counter() - began
        return row | {"Step/Finite": int(self.last_fault is None), "Time/Update": seconds}

    def _learn(self, episodes: EpisodeBatch) -> Row:
        """On a copy, so that a fault in any round leaves the policy untouched."""
        estimator = self._estimator
        estimator.add(episodes)
        if self._ramp_steps and not estimator.rewards.largest:
            # Every action has earned the same, so a step would follow the critics' errors alone.
            self._hold = max(self._hold, estimator.steps + 1)
        seed_from_cpu(self.device)
        policy = copy_of(self.policy).to(self.device)
        if estimator.steps >= self._hold or not self._ramp_steps:
            update_normalisers(policy, as_input(policy, flat_observations(episodes)))
        row: Row = {"Time/Direction": 0.0}
        average = self._average
        while self._rounds < estimator.steps // self.settings.round_steps:
            self._rounds += 1
            if estimator.steps >= min(self._hold, constants.CENTRING_STEPS):
                row |= estimator.fit(policy)
            self.last_fault = None
            if self._ramp:
                fitted = time.perf_counter()
                row |= self._improve(policy)
                average = average.lerp(read(trainable(policy)).cpu(), constants.POLYAK_RATE)
                row["Time/Direction"] += time.perf_counter() - fitted
        if self.last_fault is None:
            self._average = average
            self.policy.load_state_dict(policy.state_dict())
        return row

    def _improve(self, policy: StochasticPolicy) -> Row:
        """Algorithm 3's body: estimate g and H, find a step d, and move to x + d."""
        estimator = self._estimator
        model, loss = estimator.model(policy)
        trust = (self._ramp * estimator.schedule) ** 2
        max_kl = trust * self.settings.radius * estimator.actions.dimensions
        damping = self.settings.fisher_damping
        metric_of = partial(self._update.kfac.metric, max_kl=max_kl, damping=damping)
        step, row = self._update.step(model, metric_of)
        write(model.parameters, read(model.parameters) + step)
        estimator.adapt_temperature(loss, self._ramp)
        return row | {"Policy/Entropy": loss.entropy, "Critic/Trust": trust}

    @property
    def _ramp(self) -> float:
        """The share of a step's length to take. A new critic is sure of untested slopes."""
        age = self._rounds * self.settings.round_steps - self._hold
        return max(0, min(1, age / self._ramp_steps)) if self._ramp_steps else float(age >= 0)


class CriticSHSODM(CriticAlgorithm):
    """With the `Homogeneous` rule, whose settings are `c_e`, `delta` and `lanczos_steps`."""


class CriticSCRN(CriticAlgorithm):
    """With the `Cubic` rule, whose settings are `rho`, `lipschitz` and `inner_steps`."""

    RULE = Cubic
