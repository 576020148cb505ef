"""Q(s, a) of the current policy, fitted to replayed steps a round at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from shsodm_garage.estimators.critic.actions import Box, Choices
from shsodm_garage.estimators.critic.network import Network, fastest_dtype
from shsodm_garage.estimators.critic.replay import Rows
from shsodm_garage.estimators.critic.soap import Soap
from shsodm_garage.optim import NotFiniteError
from shsodm_garage.policies import ObservationNormaliser

ACTION_GAIN = 3.0  # Brings the noise in an action to about the spread of a normalised state.
MODEL_OUTPUTS = 48  # The most state coordinates whose change is predicted.
# The weight of those predictions' loss beside the value's. It falls for states of more coordinates
# than this, whose change would take up most of the network.
MODEL_WEIGHT, SMALL_STATE = 0.5, 30
ERROR_WEIGHT = 0.01  # Of predicting the size of the value's error.
COARSE = 0.2  # Under this share of the values' spread, their error is a matter of detail.
WARINESS = 2  # A wary value is lower by this many times the gap between the two networks.
AVERAGING = 0.05  # The share of the average that each update replaces.
CHUNK = 1024  # States in one pass, so that its layers stay in the processor's cache.


class CriticDivergedError(NotFiniteError):
    """The critic's values are not finite, or far beyond what the rewards could add up to."""


class Critic:
    """One network, and a running average of its weights that answers every query.

    For continuous actions it reads the state and the clipped action, and its first output is the
    value. For discrete ones it reads the state, and has an output for each. Further outputs
    predict the reward and the change of state, which teaches the hidden layers what actions do
    long before the values can. The last output predicts the size of the value's error.
    """

    def __init__(
        self,
        observation_size: int,
        actions: Box | Choices,
        hidden_sizes: Sequence[int],
        device: torch.device,
    ) -> None:
        self._arguments = observation_size, actions, hidden_sizes, device
        self._actions, self.normaliser = (
            actions,
            ObservationNormaliser(observation_size).float().to(device),
        )
        if isinstance(actions, Box):
            inputs, self._n_values = observation_size + actions.size, 1
            outputs = 3 + min(observation_size, MODEL_OUTPUTS)
        else:
            inputs, self._n_values, outputs = observation_size, actions.size, actions.size
        sizes = inputs, *hidden_sizes, outputs
        weights, dtype = Network.initial_weights(sizes).to(device), fastest_dtype(device)
        self._network, self._average = (Network(sizes, weights.clone(), dtype) for _ in range(2))
        self._optimizer = Soap(self._network)
        self.mean, self.std = 0.0, 0.0  # A value is mean + std × its output.

    def values(self, states: Tensor, actions: Tensor | None = None) -> Tensor:
        """Q of normalised states: (N, 1) at continuous actions, or (N, n) for the n choices."""
        network, count = self._average, self._n_values
        outputs = in_chunks(
            lambda x: network.outputs(network.forward(x)[0], count), self._inputs(states, actions)
        )
        return self.mean + self.std * outputs

    def wary_values(self, states: Tensor, actions: Tensor) -> Tensor:
        """Q (N, 1), lowered where the latest weights and their average disagree.

        The policy seeks out the critic's errors. They are largest where the data pin it least,
        and there the weights' jitter moves the value most, so no second critic is needed.
        """

        def wary(inputs: Tensor) -> Tensor:
            networks = self._average, self._network
            average, latest = (x.outputs(x.forward(inputs)[0], 1) for x in networks)
            gap = average - latest
            return average - WARINESS * (gap - gap.mean()).abs()

        return self.mean + self.std * in_chunks(wary, self._inputs(states, actions))

    def slopes(self, states: Tensor, actions: Tensor) -> Tensor:
        """∇ₐQ (N, A), which is 0 along an action that is clipped."""
        box = self._actions
        assert isinstance(box, Box)
        slopes = in_chunks(
            lambda x: self._average.slope(x, box.size), self._inputs(states, actions)
        )
        return slopes * (self.std * ACTION_GAIN / box.unit) * (box.clip(actions) == actions)

    def fit(
        self,
        rows: Rows,
        states: Tensor,
        targets: Tensor,
        minibatches: Tensor,
        rate: float,
        can_fail: bool = False,
    ) -> float:
        """One update a minibatch. Returns the last one's root-mean-square error in the values.

        Args:
            rows: Stretches of the replay, (T + 1, B, ...).
            states: Their normalised observations.
            targets: The values (T, B) to fit.
            minibatches: A row of places among those T × B steps for each update.
            rate: The learning rate.
            can_fail: Whether some targets hang on a fall, and so are far noisier than the rest.
        """
        actions, targets = rows.actions[:-1].flatten(0, 1), targets.flatten()
        self._rescale(targets[minibatches])
        goals = ((targets - self.mean) / self.std)[:, None]
        inputs = self._inputs(states[:-1].flatten(0, 1), actions)
        if isinstance(self._actions, Choices):
            weights = goals.new_zeros(len(goals), self._n_values)
            weights.scatter_(1, self._actions.number(actions), 1.0)
        else:
            changes = states[..., :MODEL_OUTPUTS].diff(dim=0)
            effects = torch.cat([changes, rows.rewards[:-1, :, None] / self.std], -1).flatten(0, 1)
            sample = effects[minibatches[:8].flatten()]
            effects = (effects - sample.mean(0)) / (sample.std(0, correction=0) + 1e-3)
            goals = torch.cat([goals, effects.clamp_(-5, 5), torch.zeros_like(goals)], 1)
            weight = MODEL_WEIGHT * min(1, SMALL_STATE / states.shape[-1])
            weights = torch.full_like(goals, weight / effects.shape[1])
            weights[:, 0], weights[:, -1] = 1, can_fail * ERROR_WEIGHT
        weights *= 2 / minibatches.shape[1]

        network, is_sharp = self._network, can_fail and isinstance(self._actions, Box)
        for places in minibatches:
            features, traces = network.forward(inputs.index_select(0, places))
            errors = network.outputs(features).sub_(goals.index_select(0, places))
            shares = weights.index_select(0, places)
            network.backward(features, traces, shares * (sharpen(errors) if is_sharp else errors))
            self._optimizer.step(rate)
            network.refresh()
            self._average.weights.lerp_(network.weights, AVERAGING)
        self._average.refresh()
        error = float((shares * errors)[:, : self._n_values].norm())
        return self.std * error * minibatches.shape[1] ** 0.5 / 2

    def state_dict(self) -> dict[str, Any]:
        return {
            "weights": self._network.weights,
            "average": self._average.weights,
            "optimizer": self._optimizer.state_dict(),
            "normaliser": self.normaliser.state_dict(),
            "mean": self.mean,
            "std": self.std,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for network, key in ((self._network, "weights"), (self._average, "average")):
            network.weights.copy_(state[key])
            network.refresh()
        self._optimizer.load_state_dict(state["optimizer"])
        self.normaliser.load_state_dict(state["normaliser"])
        self.mean, self.std = state["mean"], state["std"]

    def __reduce__(self) -> tuple[Any, ...]:  # Pickling would part the layers from their vector.
        return type(self), self._arguments, self.state_dict()

    __setstate__ = load_state_dict

    def _inputs(self, states: Tensor, actions: Tensor | None) -> Tensor:
        box = self._actions
        if actions is None or not isinstance(box, Box):
            return states
        actions = (box.clip(actions) - box.centre) * (ACTION_GAIN / box.unit)
        return torch.cat([states, actions.to(states.dtype)], 1)

    def _rescale(self, targets: Tensor) -> None:
        """Adopt these targets' mean and spread, and change the heads so as to keep their values."""
        mean = float(targets.mean())
        std = max(float(targets.std(correction=0)), 1e-2 * abs(mean), 1e-30)
        for network in (self._network, self._average) if self.std else ():
            matrix, bias = (part[: self._n_values] for part in network.head)
            matrix *= self.std / std
            bias.mul_(self.std / std).add_((self.mean - mean) / std)
        self.mean, self.std = mean, std


def sharpen(errors: Tensor) -> Tensor:
    """The loss's slopes (N, outputs), which turn to the values' detail as their error falls.

    Falls spread the values so widely that a gait's detail is lost in the noise of their targets,
    and in the other predictions. So those fade, and each value's error is divided by its predicted
    size. A weight depends on the input alone, so the values still tend to the targets' mean, where
    a robust loss would ignore a rare fall.

    Args:
        errors: The values' in the first column. The last has the logarithm of that size over the
            minibatch's mean, which is fitted as a Laplace scale.
    """
    misses, log_sizes = errors[:, 0], errors[:, -1]
    coarseness = (misses.square().mean().sqrt() / COARSE).clamp(max=1) ** 3
    weights = ((coarseness - 1) * log_sizes.clamp(-1, 1)).exp()
    sizes, slopes = misses.abs() / (misses.abs().mean() + 1e-12), coarseness * errors
    slopes[:, 0] = misses * weights / weights.mean()
    slopes[:, -1] = (1 - sizes / log_sizes.clamp(-4, 4).exp()).clamp(min=-8)
    return slopes


def lambda_returns(rows: Rows, values: Tensor, discount: float, trace: float) -> Tensor:
    """Peng's Q(λ) targets (T, B), from stretches (T + 1, B) and the policy's value of each row.

    G_t = r_t + γ ((1 − λ) V_{t+1} + λ G_{t+1}), and G = V where an episode or the stretch ends.
    """
    values, traces = values * rows.has_value, trace * rows.is_step.to(values.dtype)
    returns = [values[-1]]
    for t in reversed(range(len(values) - 1)):
        returns.append(rows.rewards[t] + discount * values[t + 1].lerp(returns[-1], traces[t + 1]))
    return torch.stack(returns[:0:-1])


def in_chunks(function: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    return torch.cat([function(chunk) for chunk in inputs.split(CHUNK)])
