"""A policy as a function from a batch of observations to a batch of actions."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from shsodm_garage.policies import ObservationNormaliser
from shsodm_garage.policies.anatomy import dissect

Act = Callable[[np.ndarray], np.ndarray]
NOISE_BLOCK = 64  # Steps of noise drawn in one call.


class Actor(Protocol):
    def seeded(self, seed: int) -> AbstractContextManager[Act]:
        """Act with noise that depends on the seed, the row and the number of calls alone."""


@dataclass
class PolicyActor:
    """Any garage policy without memory, through its own `get_actions`."""

    policy: Any

    @contextmanager
    def seeded(self, seed: int) -> Iterator[Act]:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            yield lambda observations: np.asarray(self.policy.get_actions(observations)[0])


@dataclass
class TanhMLPActor:
    """A tanh MLP in NumPy, which spares each step the cost of a torch distribution."""

    layers: list[tuple[np.ndarray, np.ndarray]]
    normaliser: tuple[np.ndarray, np.ndarray] | None
    std: np.ndarray | None  # None for a categorical policy.

    def outputs(self, observations: np.ndarray) -> np.ndarray:
        *hidden, (last_weight, last_bias) = self.layers
        x = observations.astype(last_weight.dtype)
        if self.normaliser:
            (mean, scale), clip = self.normaliser, ObservationNormaliser.CLIP
            x = np.minimum(np.maximum((x - mean) * scale, -clip), clip)
        for weight, bias in hidden:
            x = x.dot(weight)
            np.tanh(np.add(x, bias, x), x)
        return x.dot(last_weight) + last_bias

    @contextmanager
    def seeded(self, seed: int) -> Iterator[Act]:
        rng = np.random.default_rng(seed)
        noise: list[np.ndarray] = []

        def act(observations: np.ndarray) -> np.ndarray:
            outputs = self.outputs(observations)
            if not noise:
                noise.extend(self._noise(rng, outputs)[::-1])
            return self._choose(outputs, noise.pop())

        yield act

    def _noise(self, rng: np.random.Generator, outputs: np.ndarray) -> np.ndarray:
        """The noise of the next `NOISE_BLOCK` steps."""
        shape = (NOISE_BLOCK, *outputs.shape)
        if self.std is None:
            return rng.gumbel(size=shape)
        return self.std * rng.standard_normal(shape, outputs.dtype)

    def _choose(self, outputs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        noisy = outputs + noise
        return noisy.argmax(1) if self.std is None else noisy


class TwoHeadedActor(TanhMLPActor):
    """The outputs are the means and then the log σs."""

    def _noise(self, rng: np.random.Generator, outputs: np.ndarray) -> np.ndarray:
        rows, columns = outputs.shape
        return rng.standard_normal((NOISE_BLOCK, rows, columns // 2), outputs.dtype)

    def _choose(self, outputs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        size = noise.shape[1]
        return outputs[:, :size] + np.exp(outputs[:, size:]) * noise


def make_actor(policy: Any) -> Actor:
    anatomy = dissect(policy)
    if anatomy is None:
        return PolicyActor(policy)
    normaliser, layers, log_std = anatomy
    arrays = [_side_by_side(layer) for layer in layers]
    statistics = (_array(normaliser.mean), _array(normaliser.scale)) if normaliser else None
    if isinstance(log_std, nn.Linear):
        return TwoHeadedActor([*arrays[:-1], _side_by_side(layers[-1], log_std)], statistics, None)
    return TanhMLPActor(arrays, statistics, None if log_std is None else _array(log_std.exp()))


def _side_by_side(*layers: nn.Linear) -> tuple[np.ndarray, np.ndarray]:
    """The matrix (inputs, outputs) and the bias that give all these layers' outputs at once."""
    matrix = torch.cat([layer.weight for layer in layers]).T
    return _array(matrix), _array(torch.cat([layer.bias for layer in layers]))


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().copy()
