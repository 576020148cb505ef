"""A discrete policy's soft loss L = E[α log π − Q], and its derivatives in the logits."""

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import one_hot

from shsodm_garage.estimators.critic.constants import ENTROPY_SHARE
from shsodm_garage.estimators.critic.critics import TwinCritics

MASKED = -80.0  # Stands in for log 0, which would turn sums into NaN.


class DiscreteActions:
    """Actions (N, K) of K parts, which the critic reads as one-hot codes.

    Attributes:
        size, dimensions, evaluations: As for `ContinuousActions`.
        is_choice: A table (K, the most choices in a part) of those that exist.
    """

    def __init__(self, choices: tuple[int, ...], device: torch.device) -> None:
        self.size = self.evaluations = sum(choices)
        self.dimensions = len(choices)
        self.is_choice = (torch.arange(max(choices)) < torch.tensor(choices)[:, None]).to(device)

    def features(self, actions: Tensor) -> Tensor:
        return one_hot(actions.long(), self.is_choice.shape[1])[:, self.is_choice].float()

    def draw(self, distribution: Distribution) -> tuple[Tensor, Tensor]:
        """An action for each state, and its log-probability."""
        actions = distribution.sample()
        return actions.reshape(len(actions), -1), distribution.log_prob(actions)

    def loss(
        self, distribution: Distribution, critics: TwinCritics, states: Tensor, alpha: float
    ) -> "CategoricalLoss":
        return CategoricalLoss(self, distribution, critics, states, alpha)


class CategoricalLoss:
    """A `Loss`, whose outputs are a table (N, K, choices) of each part's log-probabilities.

    It takes the exact expectation over each part's choices, with the other parts held at one draw:
    the local expectation gradient of Titsias and Lázaro-Gredilla (2015). So its cost is the sum of
    the parts' sizes, and not their product. For Discrete actions it is exact.
    """

    def __init__(
        self,
        actions: DiscreteActions,
        distribution: Distribution,
        critics: TwinCritics,
        states: Tensor,
        alpha: float,
    ) -> None:
        self._is_choice = actions.is_choice
        self._alpha = alpha
        drawn = actions.draw(distribution)[0]
        parts, choices = self._is_choice.nonzero().to(drawn).T
        is_varied = one_hot(parts.long(), actions.dimensions).bool()[:, None]
        self._variants = choices[:, None, None].where(is_varied, drawn)  # (Σ choices, N, K)
        self._log_probs = self.outputs_of(distribution).detach()
        self._probs = self._log_probs.exp()
        inputs = (torch.cat([states, actions.features(each)], 1) for each in self._variants)
        self._values = self._table(torch.stack(list(map(critics.values, inputs))), 0).to(
            self._probs
        )

        entropies = -_dot(self._probs, self._log_probs)
        most = (self._log_probs > MASKED / 2).sum(2).log()  # A uniform choice among those allowed.
        self.entropy = float(entropies.mean()) * actions.dimensions
        self.entropy_gap = float(ENTROPY_SHARE * most.mean() - entropies.mean())
        costs = alpha * self._log_probs - self._values
        self.slope = self._probs * (costs - _dot(self._probs, costs))

    def outputs_of(self, distribution: Distribution) -> Tensor:
        shape = -1, *distribution.batch_shape, *distribution.event_shape
        log_probs = distribution.log_prob(self._variants.reshape(shape))
        # Measured from the likeliest, since the other parts' share may be far below MASKED.
        table = self._table(log_probs, -torch.inf)
        return (table - table.detach().amax(2, keepdim=True)).clamp(min=MASKED).log_softmax(2)

    def curvature(self, change: Tensor) -> Tensor:
        centred = change - _dot(self._probs, change)
        values_part = self.slope * centred - self._probs * _dot(self.slope, change)
        return values_part + self._alpha * self.fisher(change)

    def fisher(self, change: Tensor) -> Tensor:
        return self._probs * (change - _dot(self._probs, change))

    def divergence(self, outputs: Tensor) -> Tensor:
        return (self._probs * (self._log_probs - outputs)).sum((1, 2))

    def gain(self, outputs: Tensor) -> Tensor:
        return self._value(self._log_probs) - self._value(outputs)

    def _value(self, log_probs: Tensor) -> Tensor:
        return (log_probs.exp() * (self._alpha * log_probs - self._values)).sum((1, 2))

    def _table(self, by_variant: Tensor, fill: float) -> Tensor:
        table = by_variant.new_full((by_variant.shape[1], *self._is_choice.shape), fill)
        return table.masked_scatter(self._is_choice, by_variant.T)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(2, keepdim=True)
