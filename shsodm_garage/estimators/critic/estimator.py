"""Episodes in; a fitted critic, and a policy's derivatives through it, out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from garage import EnvSpec, EpisodeBatch
from torch import Tensor, nn

from shsodm_garage.checks import check_count, check_fraction, check_positive
from shsodm_garage.estimators.critic import exploration, settling
from shsodm_garage.estimators.critic.actions import Box, describe_actions
from shsodm_garage.estimators.critic.losses import (
    CategoricalLoss,
    CriticDerivatives,
    GaussianLoss,
)
from shsodm_garage.estimators.critic.outputs import linearise, mean_and_std
from shsodm_garage.estimators.critic.replay import Replay
from shsodm_garage.estimators.critic.values import Critic, CriticDivergedError, lambda_returns
from shsodm_garage.policies import trials
from shsodm_garage.policies.base import as_input

STRETCH = 16  # Consecutive steps that share one pass of the λ-return.
REWARD_MEMORY = 10_000  # Steps over which the typical reward is averaged.
FEW_DIMENSIONS = 6  # Fewer action dimensions share the budget of noise that this many have.
TRUSTED_EPISODES = 400
# Until then, up to this share of the draws come from the openings of episodes. A policy that ruins
# each long episode at once leaves few steps that show how it could have done otherwise.
EARLY_SHARE = 0.6
DIVERGED = 10  # A value this many times the most that the rewards could add up to.


class CriticEstimator:
    """A replay, the critic that is fitted to it, and the rule for the policy's noise.

    Args:
        env_spec: The environment's specification.
        policy: The policy, which is only checked here.
        discount: γ, below 1. The value of a state goes on past a time limit.
        critic_lambda: λ of the critic's targets.
        critic_hidden_sizes: The critic's hidden layers.
        critic_learning_rate: SOAP's.
        critic_updates: Minibatches in a round.
        critic_minibatch_size: Steps in each.
        replay_size: The most steps kept.
        step_states: Replayed states that g, H and F are averaged over.
        noise_share: The share of the typical reward that each dimension's noise may cost.
        settle_steps: By this step the noise and the critic's rate have fallen, and γ has risen to
            `discount`. Over half as many again the rate falls further, and λ rises. With 0 they
            all stay as given.
        device: Where the critic lives. Policies given to the methods must be there.

    Attributes:
        steps: Steps added so far.
        episodes: Episodes added so far.
    """

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: nn.Module,
        *,
        discount: float = 0.996,
        critic_lambda: float = 0.7,
        critic_hidden_sizes: Sequence[int] = (128, 128),
        critic_learning_rate: float = 3e-3,
        critic_updates: int = 16,
        critic_minibatch_size: int = 256,
        replay_size: int = 400_000,
        step_states: int = 640,
        noise_share: float = 0.033,
        settle_steps: int = 300_000,
        device: str | torch.device = "cpu",
    ) -> None:
        check_fraction(discount=discount, critic_lambda=critic_lambda)
        check_positive(critic_learning_rate=critic_learning_rate, noise_share=noise_share)
        check_count(critic_updates=critic_updates, critic_minibatch_size=critic_minibatch_size)
        check_count(
            step_states=step_states, critic_hidden_sizes=min(critic_hidden_sizes, default=0)
        )
        check_count(settle_steps=settle_steps or None)
        if discount == 1:
            raise ValueError("the critic needs a discount below 1, or its values have no bound")
        self.discount, self._lambda, self._noise_share = discount, critic_lambda, noise_share
        self._minibatches, self._step_states = (critic_updates, critic_minibatch_size), step_states
        self._learning_rate, self._settle_steps = critic_learning_rate, settle_steps
        self._device = torch.device(device)
        self.actions = describe_actions(env_spec.action_space, self._device)
        if isinstance(self.actions, Box):
            trial = trials.trial_copy(policy)
            with torch.random.fork_rng(devices=[]):
                mean_and_std(trial(trials.trial_observations(trial, env_spec))[0])
        self.replay, inputs = Replay(replay_size), int(env_spec.observation_space.flat_dim)
        self.critic = Critic(inputs, self.actions, critic_hidden_sizes, self._device)
        self.steps = self.episodes = 0
        self._typical_reward = self._largest_reward = 0.0

    @property
    def stage(self) -> settling.Stage:
        return settling.stage(self.steps, self._settle_steps, self.discount)

    @property
    def trust(self) -> float:
        """From 0 to 1, as the critic sees its first episodes."""
        return min(1, self.episodes / TRUSTED_EPISODES)

    @property
    def _early_share(self) -> float:
        return EARLY_SHARE * (1 - self.trust)

    def add(self, episodes: EpisodeBatch) -> None:
        """Raises NotFiniteError, and keeps nothing, if the episodes hold a NaN or an infinity."""
        rows = self.replay.add(episodes)
        self.critic.normaliser.update(rows.offsets[rows.has_value])  # A last state may be wild.
        sizes = np.abs(episodes.rewards)
        self.steps, self.episodes = self.steps + len(sizes), self.episodes + len(episodes.lengths)
        share = min(1, len(sizes) / min(self.steps, REWARD_MEMORY))
        self._typical_reward += share * (float(sizes.mean()) - self._typical_reward)
        self._largest_reward = max(self._largest_reward, float(sizes.max()))

    @torch.no_grad()
    def fit(self, policy: nn.Module) -> dict[str, float]:
        """One round of fitted policy evaluation. Raises CriticDivergedError."""
        size = self._minibatches[0] * self._minibatches[1]
        rows = self.replay.sample(-(-size // STRETCH), STRETCH + 1, self._device, self._early_share)
        states, values = self.critic.normaliser(rows.offsets), torch.zeros_like(rows.rewards)
        live = rows.has_value  # A policy need not make sense of a state in which the task ends.
        values[live] = self._values_under(policy, rows.offsets[live], states[live])
        stage = self.stage
        trace = self._lambda + (1 - self._lambda) * (1 - stage.bootstrap)
        targets = lambda_returns(rows, values, stage.discount, trace)
        places = rows.is_step[:-1].flatten().nonzero()[:, 0]
        order = torch.cat([torch.randperm(len(places)) for _ in range(-(-size // len(places)))])
        minibatches = places[order[:size].to(self._device)].view(self._minibatches)
        rate = self._learning_rate * stage.pace
        error = self.critic.fit(rows, states, targets, minibatches, rate, stage.model_weight)
        sample = minibatches[-1]
        actions = rows.actions[:-1].flatten(0, 1)[sample]
        self._check(self.critic.values(states[:-1].flatten(0, 1)[sample], actions), error)
        return {"Critic/MeanValue": self.critic.mean, "Critic/Error": error}

    def derivatives(self, policy: nn.Module, hessian: str = "critic") -> CriticDerivatives:
        """At the policy's present parameters, on fresh states from the replay."""
        offsets = self.replay.sample_states(self._step_states, self._device, self._early_share)
        states, observations = self.critic.normaliser(offsets), self._observations(policy, offsets)
        with torch.enable_grad():
            jacobian, std = linearise(policy, observations, self.actions)
        outputs = jacobian.outputs
        loss: GaussianLoss | CategoricalLoss
        if isinstance(self.actions, Box) and std is not None:
            z = torch.randn(std.shape, dtype=std.dtype).to(self._device)
            up, down = (self.critic.slopes(states, outputs + side * std * z) for side in (1, -1))
            loss = GaussianLoss(outputs, std, z, up, down, self.actions)
        else:
            values = self.critic.values(states).to(outputs.dtype)
            loss = CategoricalLoss(
                outputs, values, exploration.temperature(values, outputs, self.steps)
            )
        return CriticDerivatives(policy, observations, self.actions, jacobian, loss, hessian)

    def adapt_noise(
        self, policy: nn.Module, here: CriticDerivatives, may_grow: bool = True
    ) -> None:
        """Move a Gaussian's σ. A discrete policy's noise is part of its loss."""
        if isinstance(here.loss, GaussianLoss) and isinstance(self.actions, Box):
            share = self._noise_share * max(1, FEW_DIMENSIONS / self.actions.size)
            budget = share * self.stage.noise_budget * self._typical_reward
            bounds = exploration.std_bounds(self.steps, self.episodes, self.stage.noise_ceiling)
            std = exploration.next_std(here.loss, budget, self.actions.unit, bounds, may_grow)
            exploration.set_std(policy, here.observations, std)

    def state_dict(self) -> dict[str, Any]:
        return {
            "critic": self.critic.state_dict(),
            "replay": self.replay.state_dict(),
            "counts": [self.steps, self.episodes],
            "rewards": [self._typical_reward, self._largest_reward],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.critic.load_state_dict(state["critic"])
        self.replay.load_state_dict(state["replay"])
        self.steps, self.episodes = state["counts"]
        self._typical_reward, self._largest_reward = state["rewards"]

    def _values_under(self, policy: nn.Module, offsets: Tensor, states: Tensor) -> Tensor:
        """V: Q at one action drawn from a Gaussian, or its exact mean over discrete ones."""
        jacobian, std = linearise(policy, self._observations(policy, offsets), self.actions)
        if std is None:
            return (self.critic.values(states) * jacobian.outputs.exp()).sum(1).float()
        z = torch.randn(std.shape, dtype=std.dtype).to(self._device)
        return self.critic.values(states, jacobian.outputs + std * z)[:, 0]

    def _observations(self, policy: nn.Module, offsets: Tensor) -> Tensor:
        return as_input(policy, self.replay.observations(offsets))

    def _check(self, values: Tensor, error: float) -> None:
        largest, bound = float(values.abs().max()), self._largest_reward / (1 - self.discount)
        if not (largest <= DIVERGED * bound + 1e-20 and np.isfinite(error)):
            raise CriticDivergedError(
                f"the critic diverged: it gives a value of {largest:.3g}, and the rewards add up "
                f"to {bound:.3g} at most. Try a lower critic_learning_rate"
            )
