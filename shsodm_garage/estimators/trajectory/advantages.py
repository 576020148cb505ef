"""From episodes to the weight that each step's log-likelihood carries."""

from typing import NamedTuple

import numpy as np
import torch
from garage import EpisodeBatch
from garage.np import discount_cumsum
from garage.np.baselines import Baseline
from torch import Tensor

from shsodm_garage.estimators.episodes import (
    flat_last_observations,
    flat_observations,
    terminations,
)
from shsodm_garage.hyperparameters import OnPolicySettings
from shsodm_garage.policies.actions import actions_of

Paths = list[dict[str, np.ndarray]]  # What garage's baselines are fitted to.


class Batch(NamedTuple):
    """N steps, episode after episode, with no padding. The gradient is Σ weight · ∇log π."""

    observations: Tensor  # (N, O)
    actions: Tensor  # (N, A), or (N,) if discrete
    weights: Tensor  # (N,)
    episode: Tensor  # (N,), the episode that a step belongs to

    def to(self, device: torch.device) -> "Batch":
        return Batch(*(tensor.to(device) for tensor in self))

    def episode_totals(self, values: Tensor) -> Tensor:
        """For each step, the sum of `values` (N,) over its episode."""
        totals = torch.zeros_like(values)
        # So that a run repeats: torch adds in no fixed order in index_add on CUDA, and in
        # index_put on the CPU.
        if values.is_cpu:
            return totals.index_add(0, self.episode, values)[self.episode]
        return totals.index_put((self.episode,), values, accumulate=True)[self.episode]


class ValuedEpisode(NamedTuple):
    observations: np.ndarray  # (T, O)
    values: np.ndarray  # (T,), the baseline's
    errors: np.ndarray  # (T,), r + γ b(s′) − b(s)


class AdvantageEstimator(OnPolicySettings):
    """Generalised advantage estimation (Schulman et al., 2016), from any garage `Baseline`.

    With `gae_lambda=1, center_adv=False, discount_weights=True` a step's weight is the paper's
    (Ψ_h − γʰ b(s_h))/m, and the estimators are unbiased for J_H. The other settings trade bias
    for variance.
    """

    def __call__(
        self, episodes: EpisodeBatch, baseline: Baseline, dtype: torch.dtype = torch.float32
    ) -> tuple[Batch, Paths]:
        """The batch, and the paths to fit the baseline to.

        The estimates are unbiased only if the baseline has not yet seen these episodes.
        """
        valued = self.value(episodes, baseline)
        observations = torch.as_tensor(flat_observations(episodes)).to(dtype)
        return self.batch(episodes, valued, observations, dtype), self.paths(valued)

    def value(self, episodes: EpisodeBatch, baseline: Baseline) -> list[ValuedEpisode]:
        lengths = np.asarray(episodes.lengths, np.int64)
        terminated = terminations(episodes)
        valued = []
        observations = flat_observations(episodes)
        last_observations = flat_last_observations(episodes)
        if at_once := getattr(baseline, "takes_whole_batches", False):
            all_values = baseline.predict({"observations": observations})
            last_values = baseline.predict({"observations": last_observations})
        for number, (length, end) in enumerate(zip(lengths, lengths.cumsum(), strict=True)):
            span = slice(end - length, end)
            if at_once:
                values = np.append(all_values[span], last_values[number])
            else:
                visited = np.concatenate([observations[span], last_observations[number, None]])
                path = {"observations": visited, "rewards": np.append(episodes.rewards[span], 0)}
                values = np.array(baseline.predict(path), np.float64).ravel()
            if terminated[number] or not self.bootstrap:
                values[-1] = 0
            errors = episodes.rewards[span] + self.discount * values[1:] - values[:-1]
            valued.append(ValuedEpisode(observations[span], values[:-1], errors))
        return valued

    def paths(self, valued: list[ValuedEpisode]) -> Paths:
        """What to fit the baseline to."""
        decay = self.discount * self.value_lambda
        return [
            {"observations": observations, "returns": values + discount_cumsum(errors, decay)}
            for observations, values, errors in valued
        ]

    def batch(
        self,
        episodes: EpisodeBatch,
        valued: list[ValuedEpisode],
        observations: Tensor,
        dtype: torch.dtype,
    ) -> Batch:
        """The weighted steps, with `observations` as the policy takes them."""
        lengths = np.asarray(episodes.lengths, np.int64)
        decay = self.discount * self.gae_lambda
        weights = np.concatenate([discount_cumsum(episode.errors, decay) for episode in valued])
        if self.center_adv:
            weights = (weights - weights.mean()) / (weights.std() + 1e-8)
        if self.discount_weights:
            weights = weights * np.concatenate([self.discount ** np.arange(n) for n in lengths])
        weights = weights / (len(weights) if self.center_adv else len(lengths))
        actions = torch.as_tensor(episodes.actions)
        # Of torch's distributions for several choices, Bernoulli needs floats and none needs ints.
        if (
            actions.is_floating_point()
            or actions_of(episodes.env_spec.action_space).kind == "multi"
        ):
            actions = actions.to(dtype)
        return Batch(
            observations=observations,
            actions=actions,
            weights=torch.as_tensor(weights).to(dtype),
            episode=torch.as_tensor(np.repeat(np.arange(len(lengths)), lengths)),
        )
