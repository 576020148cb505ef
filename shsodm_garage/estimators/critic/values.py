"""Q(s, a) of the current policy, fitted to replayed steps a round at a time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shsodm_garage.estimators.critic.actions import Box, Choices
from shsodm_garage.estimators.critic.bins import Bins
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
BINS, LEAST_BINS, MOST_LOGITS = 51, 15, 4096  # Very many choices get fewer bins each.
AVERAGING = 0.05  # The share of the average that each update replaces.
CHUNK = 1024  # States in one pass, so that its layers stay in the processor's cache.


class CriticDivergedError(NotFiniteError):
    """The critic's values are not finite, or far beyond what the rewards could add up to."""


class Critic:
    """One network, and a running average of its weights that answers every query.

    For continuous actions it reads the state and the clipped action, and its first outputs are
    the value's bins. Further outputs predict the reward and the change of state, which teaches the
    hidden layers what actions do long before the values can. For discrete actions it reads the
    state, and has bins for each.
    """

    def __init__(
        self,
        observation_size: int,
        actions: Box | Choices,
        hidden_sizes: Sequence[int],
        device: torch.device,
    ) -> None:
        self._arguments = observation_size, actions, hidden_sizes, device
        self._actions, self.normaliser = actions, ObservationNormaliser(observation_size)
        self.normaliser.float().to(device)
        is_box = isinstance(actions, Box)
        n_values = 1 if is_box else actions.size
        self._bins = Bins(max(LEAST_BINS, min(BINS, MOST_LOGITS // n_values)), device)
        self._n_logits, inputs = (
            n_values * self._bins.count,
            observation_size + is_box * actions.size,
        )
        outputs = self._n_logits + is_box * (1 + min(observation_size, MODEL_OUTPUTS))
        sizes = inputs, *hidden_sizes, outputs
        weights, dtype = Network.initial_weights(sizes).to(device), fastest_dtype(device)
        self._network, self._average = (Network(sizes, weights.clone(), dtype) for _ in range(2))
        self._optimizer = Soap(self._network)

    def values(self, states: Tensor, actions: Tensor | None = None) -> Tensor:
        """Q of normalised states: (N, 1) at continuous actions, or (N, n) for the n choices."""

        def decode(inputs: Tensor) -> Tensor:
            logits = self._average.outputs(self._average.forward(inputs)[0], self._n_logits)
            return self._bins.decode(logits.view(len(inputs), -1, self._bins.count))

        return torch.cat([decode(chunk) for chunk in self._inputs(states, actions).split(CHUNK)])

    def taken(self, states: Tensor, actions: Tensor) -> Tensor:
        """Q (N,) of replayed actions."""
        values, kind = self.values(states, actions), self._actions
        return (values if isinstance(kind, Box) else values.gather(1, kind.number(actions)))[:, 0]

    def slopes(self, states: Tensor, actions: Tensor) -> Tensor:
        """∇ₐQ (N, A), which is 0 along an action that is clipped."""
        box = self._actions
        assert isinstance(box, Box)
        features, traces = self._average.forward(self._inputs(states, actions))
        errors = self._bins.slope(self._average.outputs(features, self._n_logits))
        slopes = self._average.slope(traces, errors, box.size) * (box.clip(actions) == actions)
        return slopes * (self._bins.limit * ACTION_GAIN / box.unit)

    def fit(
        self,
        rows: Rows,
        states: Tensor,
        targets: Tensor,
        minibatches: Tensor,
        rate: float,
    ) -> None:
        """One update for each minibatch.

        Args:
            rows: Stretches of the replay, (T + 1, B, ...).
            states: Their normalised observations.
            targets: The values (T, B) to fit.
            minibatches: A row of places among those T × B steps for each update.
            rate: The learning rate.
        """
        actions, targets, bins = rows.actions[:-1].flatten(0, 1), targets.flatten(), self._bins
        bins.cover(targets[minibatches].flatten(), rows.rewards)
        inputs, goals = self._inputs(states[:-1].flatten(0, 1), actions), bins.encode(targets)
        if isinstance(self._actions, Choices):
            numbers = self._actions.number(actions)
        else:
            numbers, effects = None, self._effects(rows, states, minibatches[:8].flatten())
            weight = MODEL_WEIGHT * min(1, SMALL_STATE / states.shape[-1]) / effects.shape[1]

        network = self._network
        for places in minibatches:
            features, traces = network.forward(inputs.index_select(0, places))
            outputs, goal = network.outputs(features), goals.index_select(0, places)
            if numbers is None:
                logits, model = outputs[:, : bins.count], outputs[:, bins.count :]
                model_errors = model.sub_(effects.index_select(0, places)).mul_(weight)
                errors = torch.cat([logits.softmax(1).sub_(goal), model_errors], 1)
            else:
                logits = outputs.view(len(places), -1, bins.count)
                taken = numbers[places, :, None].expand(-1, 1, bins.count)
                error = logits.gather(1, taken).softmax(2) - goal[:, None]
                errors = torch.zeros_like(logits).scatter_(1, taken, error).flatten(1)
            network.backward(features, traces, errors.div_(len(places)))
            self._optimizer.step(rate)
            network.refresh()
            self._average.weights.lerp_(network.weights, AVERAGING)
        self._average.refresh()

    def state_dict(self) -> dict[str, Any]:
        return {
            "weights": self._network.weights,
            "average": self._average.weights,
            "optimizer": self._optimizer.state_dict(),
            "normaliser": self.normaliser.state_dict(),
            "limit": self._bins.limit,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """What `state` lacks stays as it is."""
        state = self.state_dict() | state
        for network, key in ((self._network, "weights"), (self._average, "average")):
            network.weights.copy_(state[key])
            network.refresh()
        self._optimizer.load_state_dict(state["optimizer"])
        self.normaliser.load_state_dict(state["normaliser"])
        self._bins.limit = state["limit"]

    def __reduce__(self) -> tuple[Any, ...]:  # Pickling would part the layers from their vector.
        return type(self), self._arguments, self.state_dict()

    __setstate__ = load_state_dict

    def _inputs(self, states: Tensor, actions: Tensor | None) -> Tensor:
        box = self._actions
        if actions is None or not isinstance(box, Box):
            return states
        actions = (box.clip(actions) - box.centre) * (ACTION_GAIN / box.unit)
        return torch.cat([states, actions.to(states.dtype)], 1)

    def _effects(self, rows: Rows, states: Tensor, sample: Tensor) -> Tensor:
        """Each step's change of state and reward, standardised by those at `sample`."""
        changes, rewards = states[..., :MODEL_OUTPUTS].diff(dim=0), rows.rewards[:-1, :, None]
        effects = torch.cat([changes, 5 * rewards / self._bins.limit], -1).flatten(0, 1)
        spread, mean = torch.std_mean(effects[sample], 0, correction=0)
        return ((effects - mean) / (spread + 1e-3)).clamp_(-5, 5)


def lambda_returns(rows: Rows, values: Tensor, discount: float, trace: float) -> Tensor:
    """Peng's Q(λ) targets (T, B), from stretches (T + 1, B) and the policy's value of each row.

    G_t = r_t + γ ((1 − λ) V_{t+1} + λ G_{t+1}), and G = V where an episode or the stretch ends.
    """
    values, traces = values * rows.has_value, trace * rows.is_step.to(values.dtype)
    returns = [values[-1]]
    for t in reversed(range(len(values) - 1)):
        returns.append(rows.rewards[t] + discount * values[t + 1].lerp(returns[-1], traces[t + 1]))
    return torch.stack(returns[:0:-1])
