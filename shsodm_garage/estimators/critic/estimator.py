"""Episodes in; a fitted critic, and a policy's derivatives through it, out."""

import copy
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from garage import EnvSpec, EpisodeBatch
from torch import Tensor, nn

from shsodm_garage.checks import check_count, check_fraction, check_positive
from shsodm_garage.defaults import TARGET_STD
from shsodm_garage.estimators.critic.actions import Box, describe_actions
from shsodm_garage.estimators.critic.exploration import Exploration
from shsodm_garage.estimators.critic.factors import recording
from shsodm_garage.estimators.critic.losses import (
    CategoricalLoss,
    CriticDerivatives,
    GaussianLoss,
    normal_like,
)
from shsodm_garage.estimators.critic.outputs import policy_outputs
from shsodm_garage.estimators.critic.replay import Replay, Rows
from shsodm_garage.estimators.critic.values import (
    Critic,
    CriticDivergedError,
    in_chunks,
    lambda_returns,
)
from shsodm_garage.estimators.jacobians import AutogradJacobian, trainable
from shsodm_garage.policies import trials
from shsodm_garage.policies.base import as_input
from shsodm_garage.policies.mlp import Squashed

STRETCH = 16  # Consecutive steps that share one pass of the λ-return.
# Trust is a half where Q's spread over the actions is this share of its error, or of its size.
DOUBT, RESOLUTION = 0.05, 1e-3
LOOKAHEAD, LOOKAHEAD_RATE = (100, 200), 0.02  # The range of 1 / (1 − γ), and a round's share in it.
LEVEL_RATE = 0.5  # The share of the error in the values' level that a round removes.
DIVERGED = 10  # A value this many times the most that the rewards could add up to.


class CriticEstimator:
    """A replay, the critic that is fitted to it, and the rule for the policy's noise.

    Args:
        env_spec: The environment's specification.
        policy: The policy, which is only checked here.
        discount: γ, below 1. By default it follows how long the episodes last. The value of a
            state goes on past a time limit.
        critic_lambda: λ of the critic's targets. Until an episode has failed, they take its cube.
        critic_hidden_sizes: The critic's hidden layers.
        critic_learning_rate: SOAP's.
        critic_updates: Minibatches in a round.
        critic_minibatch_size: Steps in each.
        replay_size: The most steps kept.
        step_states: Replayed states that g and the metric are averaged over.
        target_std: The geometric mean of σ that a Gaussian is held to, in halves of the interval.
        is_trained: Whether the policy may be avoiding failures that the critic has not seen.
        device: Where the critic lives. Policies given to the methods must be there.

    Attributes:
        steps: Steps added so far.
        discount: γ as it is now.
    """

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: nn.Module,
        *,
        discount: float | None = None,
        critic_lambda: float = 0.7,
        critic_hidden_sizes: Sequence[int] = (128, 128),
        critic_learning_rate: float = 3e-3,
        critic_updates: int = 16,
        critic_minibatch_size: int = 256,
        replay_size: int = 400_000,
        step_states: int = 1024,
        target_std: float = TARGET_STD,
        is_trained: bool = True,
        device: str | torch.device = "cpu",
    ) -> None:
        check_fraction(discount=discount or 0, critic_lambda=critic_lambda)
        check_positive(critic_learning_rate=critic_learning_rate, target_std=target_std)
        check_count(critic_updates=critic_updates, critic_minibatch_size=critic_minibatch_size)
        check_count(
            step_states=step_states, critic_hidden_sizes=min(critic_hidden_sizes, default=0)
        )
        if discount == 1:
            raise ValueError("the critic needs a discount below 1, or its values have no bound")
        self._follows_episodes, self._lambda = discount is None, critic_lambda
        self.discount = 1 - 1 / LOOKAHEAD[0] if discount is None else discount
        self._minibatches, self._step_states = (critic_updates, critic_minibatch_size), step_states
        self._learning_rate, self._device = critic_learning_rate, torch.device(device)
        self.actions = describe_actions(env_spec.action_space, self._device)
        if isinstance(self.actions, Box):
            trial = trials.trial_copy(policy)
            with torch.random.fork_rng(devices=[]):
                rows = trials.trial_observations(trial, env_spec)
                policy_outputs(trial, rows, self.actions)
                self.actions.is_squashed = isinstance(trial(rows)[0], Squashed)
        self.replay, inputs = Replay(replay_size), int(env_spec.observation_space.flat_dim)
        self.critic = Critic(inputs, self.actions, critic_hidden_sizes, self._device)
        self.exploration, self._is_trained = Exploration(target_std), is_trained
        self.steps, self._largest_reward, self._doubt, self._can_fail = 0, 0.0, 0.0, False

    def add(self, episodes: EpisodeBatch) -> bool:
        """Returns whether a trained policy has failed early: before the replay's mean time.

        Raises NotFiniteError, and keeps nothing, if the episodes hold a NaN or an infinity.
        """
        rows = self.replay.add(episodes)
        self.critic.normaliser.update(rows.offsets[rows.has_value])  # A last state may be wild.
        self.steps += len(episodes.rewards)
        # An ending is a failure if it pays less than going on would. Otherwise it is a goal.
        is_last = ~rows.has_value.roll(-1)
        going_on = rows.rewards[rows.is_step & ~is_last].mean() / (1 - self.discount)
        failures = rows.times[is_last & (rows.rewards < going_on)].tolist()
        self._can_fail |= bool(failures)
        self._largest_reward = max(self._largest_reward, float(np.abs(episodes.rewards).max()))
        return bool(self._is_trained and failures and min(failures) < self.replay.mean_time())

    @torch.no_grad()
    def fit(self, policy: nn.Module) -> dict[str, float]:
        """One round of fitted policy evaluation. Raises CriticDivergedError."""
        size = self._minibatches[0] * self._minibatches[1]
        rows = self.replay.sample(-(-size // STRETCH), STRETCH + 1, self._device)
        self._watch(rows)
        states, values = self.critic.normaliser(rows.offsets), torch.zeros_like(rows.rewards)
        live = rows.has_value  # A policy need not make sense of a state in which the task ends.
        values[live] = self._values_under(policy, rows.offsets[live], states[live])
        targets = lambda_returns(rows, values, self.discount, self._trace)
        places = rows.is_step[:-1].flatten().nonzero()[:, 0]
        order = torch.cat([torch.randperm(len(places)) for _ in range(-(-size // len(places)))])
        minibatches = places[order[:size].to(self._device)].view(self._minibatches)
        sample = [x[:-1].flatten(0, 1)[minibatches[-1]] for x in (states, rows.actions)]
        if not self._can_fail:
            targets = self._level(rows, targets, minibatches[-1], sample)
        rate = self._learning_rate
        error = self.critic.fit(rows, states, targets, minibatches, rate, self._can_fail)
        self._doubt = math.hypot(DOUBT * error, self._is_at_risk * RESOLUTION * self.critic.mean)
        self._check(self.critic.values(*sample))
        return {"Critic/MeanValue": self.critic.mean, "Critic/Error": error}

    def derivatives(self, policy: nn.Module, share: float = 1) -> CriticDerivatives:
        """At the policy's present parameters, on that share of `step_states` fresh states."""
        offsets = self.replay.sample_states(math.ceil(share * self._step_states), self._device)
        alpha = self.exploration.alpha
        states, observations = self.critic.normaliser(offsets), self._observations(policy, offsets)
        outputs = partial(policy_outputs, policy, observations, self.actions)
        with torch.enable_grad(), recording(policy) as calls:
            jacobian = AutogradJacobian(outputs(), trainable(policy))
        here = jacobian.outputs
        if not isinstance(self.actions, Box):
            values = self.critic.values(states).to(here.dtype)
            return CriticDerivatives(outputs, jacobian, CategoricalLoss(here, values, alpha), calls)
        z, slopes = normal_like(here.chunk(2, 1)[0]), partial(self.critic.slopes, states)
        return CriticDerivatives(
            outputs, jacobian, GaussianLoss(here, z, slopes, self.actions, alpha), calls
        )

    def trust(self, here: CriticDerivatives) -> float:
        """From 0 to 1, as what the critic says of the actions stands out from its own error.

        A new critic sees a trained policy do well whatever its noise, and so says next to nothing.
        """
        if self.exploration.wants_more_noise(here.loss) and not self._is_at_risk:
            return 1.0
        signal = here.loss.spread
        return signal and 1 / (1 + min(self._doubt / signal, 1e9) ** 4)

    def state_dict(self) -> dict[str, Any]:
        """A copy, but for the replay, which holds until it is trimmed."""
        return {
            "critic": copy.deepcopy(self.critic.state_dict()),
            "replay": self.replay.state_dict(),
            "exploration": asdict(self.exploration),
            "steps": self.steps,
            "discount": self.discount,
            "can_fail": self._can_fail,
            "is_trained": self._is_trained,
            "largest_reward": self._largest_reward,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.critic.load_state_dict(state["critic"])
        self.replay.load_state_dict(state["replay"])
        self.exploration = replace(self.exploration, **state["exploration"])
        self.discount, self._can_fail = state["discount"], state["can_fail"]
        self._is_trained = state.get("is_trained", True)
        self.steps, self._largest_reward = state["steps"], state["largest_reward"]

    @property
    def _is_at_risk(self) -> bool:
        """Whether a wrong step could cost the policy its whole value."""
        return self._can_fail or self._is_trained

    @property
    def _trace(self) -> float:
        """A long trace sees a fall coming, but its stale actions hold the policy to an old gait."""
        return self._lambda if self._can_fail else self._lambda**3

    def _level(self, rows: Rows, targets: Tensor, places: Tensor, sample: list[Tensor]) -> Tensor:
        """Raise all values by the constant that cancels their mean error, and the targets to match.

        Bootstrapping finds that constant only over hundreds of rounds, and until then the error
        hides what actions do. `sample` has the states and actions at `places`.
        """
        unpaid = rows._replace(rewards=torch.zeros_like(rows.rewards))
        carried = lambda_returns(unpaid, unpaid.rewards + 1, self.discount, self._trace)
        values = self.critic.values(*sample)
        if not isinstance(self.actions, Box):
            values = values.gather(1, self.actions.number(sample[1]))
        error = (targets.flatten()[places] - values[:, 0]).mean()
        rise = LEVEL_RATE * float(error / (1 - carried[rows.is_step[:-1]].mean()))
        self.critic.mean += rise
        return targets + rise * carried

    def _values_under(self, policy: nn.Module, offsets: Tensor, states: Tensor) -> Tensor:
        """V: Q's mean over discrete actions, or Q at one draw from a Gaussian."""
        observations = self._observations(policy, offsets)
        outputs = in_chunks(lambda x: policy_outputs(policy, x, self.actions), observations)
        if not isinstance(self.actions, Box):
            return (self.critic.values(states) * outputs.exp()).sum(1).float()
        mean, log_std = outputs.chunk(2, 1)
        actions = self.actions.squash(mean + log_std.exp() * normal_like(mean))[0]
        # Hope does harm where a slip ends the episode. Elsewhere it makes the policy try things.
        values = self.critic.wary_values if self._can_fail else self.critic.values
        return values(states, actions)[:, 0]

    def _watch(self, rows: Rows) -> None:
        if self._follows_episodes and self._can_fail:
            # A policy that lasts much longer than it looks ahead would trade a fall for speed.
            lookahead = float(rows.times.double().mean().clamp(*LOOKAHEAD))
            self.discount += LOOKAHEAD_RATE * (1 - 1 / lookahead - self.discount)
        if isinstance(self.actions, Box):
            paid = rows.is_step | ~rows.has_value  # After its end, an episode pays 0.
            self.exploration.watch(self.actions.clip(rows.actions[paid]), rows.rewards[paid])

    def _observations(self, policy: nn.Module, offsets: Tensor) -> Tensor:
        return as_input(policy, self.replay.observations(offsets))

    def _check(self, values: Tensor) -> None:
        largest, bound = float(values.abs().max()), self._largest_reward / (1 - self.discount)
        if not (largest <= DIVERGED * bound + 1e-20 and math.isfinite(self._doubt)):
            raise CriticDivergedError(
                f"the critic diverged: it gives a value of {largest:.3g}, and the rewards add up "
                f"to {bound:.3g} at most. Try a lower critic_learning_rate"
            )
