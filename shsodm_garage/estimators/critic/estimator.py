"""Episodes in; fitted critics, and a policy's model through them, out."""

import copy
import math
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import torch
from garage import EnvSpec, EpisodeBatch
from torch import Tensor, nn

from shsodm_garage.checks import check_finite
from shsodm_garage.estimators.critic import constants
from shsodm_garage.estimators.critic.continuous import ContinuousActions
from shsodm_garage.estimators.critic.critics import TwinCritics
from shsodm_garage.estimators.critic.derivatives import CriticDerivatives, Loss
from shsodm_garage.estimators.critic.discrete import DiscreteActions
from shsodm_garage.estimators.critic.replay import ReplayBuffer
from shsodm_garage.estimators.critic.rewards import RewardScaler
from shsodm_garage.estimators.model import Model
from shsodm_garage.hyperparameters import CriticSettings
from shsodm_garage.policies import ObservationNormaliser
from shsodm_garage.policies.actions import actions_of
from shsodm_garage.policies.base import as_input


class CriticEstimator:
    """Soft policy evaluation, as in SAC. Policies that its methods are given must be on `device`.

    Attributes:
        steps: Steps added so far.
        temperature: α, the entropy's weight beside the scaled rewards.
    """

    def __init__(self, env_spec: EnvSpec, settings: CriticSettings, device: torch.device) -> None:
        self._settings = settings
        self._device = device
        self.actions: ContinuousActions | DiscreteActions
        if choices := actions_of(env_spec.action_space).choices:
            self.actions = DiscreteActions(choices, device)
        else:
            self.actions = ContinuousActions(env_spec.action_space, settings.target_std, device)
        size = int(env_spec.observation_space.flat_dim)
        self.replay = ReplayBuffer(settings.replay_size)
        self.rewards = RewardScaler()
        self.normaliser = ObservationNormaliser(size).float().to(device)
        self.critics = TwinCritics(size + self.actions.size, settings.critic_hidden_sizes, device)
        self.steps = 0
        self.temperature = constants.FIRST_TEMPERATURE

    @property
    def schedule(self) -> float:
        """s, which falls from 1 and scales the learning rate, the step's length and 1 − γ."""
        return (1 + self.steps / self._settings.schedule_steps) ** -0.5

    @property
    def discount(self) -> float:
        """γ as it is now."""
        scheduled = 1 - (1 - constants.FIRST_DISCOUNT) * self.schedule
        return scheduled if self._settings.discount is None else self._settings.discount

    def add(self, episodes: EpisodeBatch) -> None:
        """Raises NotFiniteError, and keeps nothing, if the episodes hold a NaN or an infinity."""
        self.normaliser.update(self.replay.add(episodes))
        self.rewards.add(episodes, self.discount)
        self.steps += len(episodes.rewards)

    @torch.no_grad()
    def fit(self, policy: nn.Module) -> dict[str, float]:
        """One round of updates towards r + γ (Z(s′, a′) − α log π(a′|s′)), with a′ drawn from π."""
        settings = self._settings
        for _ in range(settings.critic_updates):
            steps = self.replay.sample(settings.critic_minibatch_size, self._device)
            distribution = policy(self._observations(policy, steps.next_offsets))[0]
            next_actions, log_probs = self.actions.draw(distribution)
            discounts = self.discount * (~steps.terminated).float()
            rewards = self.rewards.scaled(steps.rewards, steps.terminated, self.discount)
            rewards -= self.temperature * discounts * log_probs
            # Optimism does harm where a slip ends the episode. Elsewhere it makes the policy try.
            targets = self.critics.targets(
                self._inputs(steps.next_offsets, next_actions),
                rewards,
                discounts,
                is_pessimistic=self.rewards.has_terminated,
            )
            rate = settings.critic_learning_rate * self.schedule
            values, errors = self.critics.fit(
                self._inputs(steps.offsets, steps.actions), targets, rate
            )
        check_finite("the critic", errors)
        return {
            "Critic/MeanValue": self.rewards.unscaled(float(values.mean()), self.discount),
            "Critic/Error": self.rewards.scale * float(errors.square().mean().sqrt()),
            "Critic/Temperature": self.temperature * self.rewards.scale,
        }

    def model(self, policy: nn.Module) -> tuple[Model, Loss]:
        """On fresh draws from the replay buffer, with the loss behind its gradient."""
        wanted = self._settings.step_states
        affordable = wanted * constants.CHOICES_A_STATE // self.actions.evaluations
        count = min(wanted, max(affordable, constants.FEWEST_STATES))
        # A step fits the states that g is taken on, and moves them thrice as far as others.
        here, held_out = (
            self.derivatives(policy, self.replay.sample(size, self._device).offsets)
            for size in (count, math.ceil(constants.HELD_OUT_SHARE * count))
        )
        hvp = torch.zeros_like if self._settings.hessian == "zero" else held_out.hvp
        model = Model(here.gradient, hvp, held_out.fvp, held_out.measure, policy, here.observations)
        return model, here.loss

    def derivatives(self, policy: nn.Module, offsets: Tensor) -> CriticDerivatives:
        """On these states, given as the replay buffer holds them."""
        states = self.normaliser(offsets)
        loss_of = partial(
            self.actions.loss, critics=self.critics, states=states, alpha=self.temperature
        )
        return CriticDerivatives(policy, self._observations(policy, offsets), loss_of)

    def adapt_temperature(self, loss: Loss, share: float) -> None:
        """Raise α while the entropy is under its target, and lower it while it is over."""
        push = np.clip(constants.TEMPERATURE_GAIN * loss.entropy_gap, -1, 1)
        changed = self.temperature * math.exp(share * constants.TEMPERATURE_RATE * push)
        self.temperature = float(np.clip(changed, *constants.TEMPERATURE_RANGE))

    def state_dict(self) -> dict[str, Any]:
        """A copy, but for the replay buffer, which holds until it is trimmed."""
        return {
            "critics": copy.deepcopy(self.critics.state_dict()),
            "normaliser": copy.deepcopy(self.normaliser.state_dict()),
            "replay": self.replay.state_dict(),
            "rewards": asdict(self.rewards),
            "steps": self.steps,
            "temperature": self.temperature,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """With None for the critics, they stay as they are."""
        if state["critics"] is not None:
            self.critics.load_state_dict(state["critics"])
        self.normaliser.load_state_dict(state["normaliser"])
        self.replay.load_state_dict(state["replay"])
        self.rewards = RewardScaler(**state["rewards"])
        self.steps = state["steps"]
        self.temperature = state["temperature"]

    def _inputs(self, offsets: Tensor, actions: Tensor) -> Tensor:
        return torch.cat([self.normaliser(offsets), self.actions.features(actions)], 1)

    def _observations(self, policy: nn.Module, offsets: Tensor) -> Tensor:
        return as_input(policy, self.replay.observations(offsets))
