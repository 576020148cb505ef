"""A policy as a function from a batch of observations to a batch of actions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from garage.torch.policies.stochastic_policy import StochasticPolicy
from scipy.special import expit
from torch import Tensor, nn

from shsodm_garage.policies import MultiCategoricalMLPPolicy, ObservationNormaliser
from shsodm_garage.policies.actions import actions_of
from shsodm_garage.policies.anatomy import dissect
from shsodm_garage.policies.base import as_input
from shsodm_garage.policies.copying import make_copyable
from shsodm_garage.policies.trials import check_rows_are_apart

Act = Callable[[np.ndarray], np.ndarray]
NOISE_BLOCK = 64  # Steps of noise drawn in one call.


class Actor(Protocol):
    def seeded(self, seed: int) -> Act:
        """Act with noise that depends on the seed, the row and the number of calls alone."""


@dataclass
class PolicyActor:
    """Any garage policy without memory, through its own `get_actions`."""

    policy: Any

    def seeded(self, seed: int) -> Act:
        ours = torch.Generator().manual_seed(seed).get_state()

        def act(observations: np.ndarray) -> np.ndarray:  # On a torch stream apart from the task's.
            nonlocal ours
            theirs = torch.get_rng_state()
            torch.set_rng_state(ours)
            try:
                return self._act(observations)
            finally:
                ours = torch.get_rng_state()
                torch.set_rng_state(theirs)

        return act

    def _act(self, observations: Any) -> np.ndarray:
        # garage would cast an array to float32 and move it to its global device, but not a tensor.
        if getattr(self.policy.get_actions, "__func__", None) is StochasticPolicy.get_actions:
            observations = as_input(self.policy, observations)
        actions = np.asarray(self.policy.get_actions(observations)[0])
        # torch's Bernoulli draws floats.
        space = getattr(getattr(self.policy, "_env_spec", None), "action_space", None)
        return actions.astype(np.int64) if actions_of(space).kind == "multi" else actions


@dataclass
class MLPActor:
    """An MLP in NumPy, which spares each step the cost of a torch distribution."""

    layers: list[tuple[np.ndarray, np.ndarray]]
    normaliser: tuple[np.ndarray, ...] | None  # The mean, the same in float64, and the scale.
    std: np.ndarray | None  # None for a categorical policy.
    correlation: float = 0  # Of a Gaussian's noise from one step to the next, in every fourth row.
    has_layer_norm: bool = False

    def outputs(self, observations: np.ndarray) -> np.ndarray:
        *hidden, (last_weight, last_bias) = self.layers
        dtype = last_weight.dtype
        if self.normaliser:
            mean, precise_mean, scale = self.normaliser
            clip = ObservationNormaliser.CLIP
            if observations.dtype == np.float64:
                x = (observations - precise_mean).astype(dtype)
            else:
                x = observations.astype(dtype) - mean
            x = np.minimum(np.maximum(x * scale, -clip), clip)
        else:
            x = observations.astype(dtype)
        for weight, bias in hidden:
            x = x.dot(weight)
            (_normalised_silu if self.has_layer_norm else np.tanh)(np.add(x, bias, x), x)
        return x.dot(last_weight) + last_bias

    def seeded(self, seed: int) -> Act:
        rng = np.random.default_rng(seed)
        noise: list[np.ndarray] = []

        def act(observations: np.ndarray) -> np.ndarray:
            outputs = self.outputs(observations)
            if not noise:
                noise.extend(self._noise(rng, outputs)[::-1])
            return self._choose(outputs, noise.pop())

        return act

    def _noise(self, rng: np.random.Generator, outputs: np.ndarray) -> np.ndarray:
        """The noise of the next `NOISE_BLOCK` steps."""
        shape = (NOISE_BLOCK, *outputs.shape)
        if self.std is None:
            return rng.gumbel(size=shape)
        return self.std * self._normal(rng, shape, outputs.dtype)

    def _normal(self, rng: np.random.Generator, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        noise = rng.standard_normal(shape, dtype)
        correlated = noise[:, 3::4]  # An AR(1) process, whose every draw is still standard normal.
        fresh = math.sqrt(1 - self.correlation**2)
        for step in range(1, len(noise) if self.correlation else 0):
            correlated[step] = self.correlation * correlated[step - 1] + fresh * correlated[step]
        return noise

    def _choose(self, outputs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        noisy = outputs + noise
        return noisy.argmax(-1) if self.std is None else noisy


@dataclass
class TwoHeadedActor(MLPActor):
    """The outputs are the means and then the log σs."""

    squashes: bool = False

    def _noise(self, rng: np.random.Generator, outputs: np.ndarray) -> np.ndarray:
        rows, columns = outputs.shape
        return self._normal(rng, (NOISE_BLOCK, rows, columns // 2), outputs.dtype)

    def _choose(self, outputs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        size = noise.shape[1]
        draws = outputs[:, :size] + np.exp(outputs[:, size:]) * noise
        return np.tanh(draws) if self.squashes else draws


@dataclass
class MultiCategoricalActor(MLPActor):
    """The outputs are a table of logits for each row, with a line for each part of the action."""

    parts: int = 1

    def outputs(self, observations: np.ndarray) -> np.ndarray:
        return super().outputs(observations).reshape(len(observations), self.parts, -1)


def make_actor(policy: Any, correlation: float = 0) -> Actor:
    anatomy = dissect(policy)
    if anatomy is None:
        if isinstance(policy, nn.Module):
            check_rows_are_apart(policy)
            make_copyable(policy)  # It may be on its way to a worker.
        return PolicyActor(policy)
    normaliser, layers, log_std, has_layer_norm, squashes = anatomy
    arrays = [_side_by_side(layer) for layer in layers]
    statistics = None
    if normaliser:
        statistics = tuple(
            map(_array, (normaliser.mean, normaliser.precise_mean, normaliser.scale))
        )
    common = correlation, has_layer_norm
    if isinstance(log_std, nn.Linear):
        arrays[-1] = _side_by_side(layers[-1], log_std)
        return TwoHeadedActor(arrays, statistics, None, *common, squashes)
    if isinstance(policy, MultiCategoricalMLPPolicy):
        matrix, bias = arrays[-1]
        places = _array(policy.places).ravel()
        padded = np.where(_array(policy.is_choice).ravel(), bias[places], -np.inf)
        arrays[-1] = matrix.take(places, 1), padded
        return MultiCategoricalActor(arrays, statistics, None, *common, len(policy.places))
    std = None if log_std is None else _array(log_std.exp())
    return MLPActor(arrays, statistics, std, *common)


def _normalised_silu(x: np.ndarray, out: np.ndarray) -> None:
    x = x - x.sum(1, keepdims=True) / x.shape[1]
    x /= np.sqrt(np.vecdot(x, x)[:, None] / x.shape[1] + 1e-5)
    np.multiply(x, expit(x), out)


def _side_by_side(*layers: nn.Linear) -> tuple[np.ndarray, np.ndarray]:
    """The matrix (inputs, outputs) and the bias that give all these layers' outputs at once."""
    matrix = torch.cat([layer.weight for layer in layers]).T
    return _array(matrix), _array(torch.cat([layer.bias for layer in layers]))


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().copy()
