"""From episodes to the weight that each step's log-likelihood carries."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from garage import EpisodeBatch, StepType
from garage.np import discount_cumsum
from torch import Tensor

from shsodm_garage.optim.checks import check_fraction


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
        return torch.zeros_like(values).index_add(0, self.episode, values)[self.episode]


@dataclass(frozen=True)
class AdvantageEstimator:
    """Generalised advantage estimates, from any garage `Baseline`.

    With `gae_lambda=1, center_adv=False, discount_weights=True` a step's weight is the paper's
    (Ψ_h − γʰ b(s_h))/m, and the estimators are unbiased for J_H. The other settings trade bias
    for variance.

    Attributes:
        discount: γ.
        gae_lambda: λ of the advantages.
        center_adv: Standardise the advantages, and average over steps instead of episodes.
        discount_weights: Weight step h by γʰ, as the exact gradient does.
        bootstrap: At a time limit, continue the return with the baseline's value.
        value_lambda: λ of the returns that the baseline is fitted to.
    """

    discount: float = 0.99
    gae_lambda: float = 0.98
    center_adv: bool = True
    discount_weights: bool = False
    bootstrap: bool = False
    value_lambda: float = 1.0

    def __post_init__(self) -> None:
        check_fraction(discount=self.discount, gae_lambda=self.gae_lambda)
        check_fraction(value_lambda=self.value_lambda)

    def __call__(
        self, episodes: EpisodeBatch, baseline: Any, dtype: torch.dtype = torch.float32
    ) -> tuple[Batch, list[dict[str, np.ndarray]]]:
        """The batch, and the paths to fit the baseline to.

        The estimates are unbiased only if the baseline has not yet seen these episodes.
        """
        lengths = np.asarray(episodes.lengths, np.int64)
        observations = _flat(episodes.observations, episodes)
        last_observations = _flat(episodes.last_observations, episodes)
        advantages, paths = [], []
        for length, end, last in zip(lengths, lengths.cumsum(), last_observations, strict=True):
            span = slice(end - length, end)
            visited = np.concatenate([observations[span], last[None]])
            path = {"observations": visited, "rewards": np.append(episodes.rewards[span], 0)}
            values = np.array(baseline.predict(path), np.float64).ravel()
            if not (self.bootstrap and _was_cut_short(episodes, end - 1)):
                values[-1] = 0
            errors = episodes.rewards[span] + self.discount * values[1:] - values[:-1]
            advantages.append(discount_cumsum(errors, self.discount * self.gae_lambda))
            returns = values[:-1] + discount_cumsum(errors, self.discount * self.value_lambda)
            paths.append({"observations": observations[span], "returns": returns})

        weights = np.concatenate(advantages)
        if self.center_adv:
            weights = (weights - weights.mean()) / (weights.std() + 1e-8)
        if self.discount_weights:
            weights = weights * np.concatenate([self.discount ** np.arange(n) for n in lengths])
        weights = weights / (len(weights) if self.center_adv else len(lengths))
        actions = torch.as_tensor(episodes.actions)
        batch = Batch(
            observations=torch.as_tensor(observations).to(dtype),
            actions=actions.to(dtype) if actions.is_floating_point() else actions,
            weights=torch.as_tensor(weights).to(dtype),
            episode=torch.as_tensor(np.repeat(np.arange(len(lengths)), lengths)),
        )
        return batch, paths


def _was_cut_short(episodes: EpisodeBatch, step: int) -> bool:
    # Under garage's own samplers, a task's truncation before the horizon shows in its info alone.
    truncated = episodes.env_infos.get("TimeLimit.truncated")
    return episodes.step_types[step] == StepType.TIMEOUT or (
        truncated is not None and truncated[step]
    )


def _flat(observations: np.ndarray, episodes: EpisodeBatch) -> np.ndarray:
    if observations.ndim == 2:
        return observations
    return episodes.env_spec.observation_space.flatten_n(observations)
