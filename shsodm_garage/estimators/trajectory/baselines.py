"""Value functions that do not depend on the observations' units, as garage Baselines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from garage import EnvSpec
from garage.np.baselines import Baseline, LinearFeatureBaseline
from torch import Tensor

from shsodm_garage.checks import check_choice, check_count, check_positive
from shsodm_garage.hyperparameters import BaselineSettings
from shsodm_garage.networks.network import Network, matrices
from shsodm_garage.networks.optimisers import Adam
from shsodm_garage.optim import read
from shsodm_garage.policies.mlp import mlp
from shsodm_garage.policies.normaliser import ObservationNormaliser

DEFAULTS = BaselineSettings()
# Of the last layer, in one rescaling. Where the returns shrink by more, the values shrink too:
# to keep them through a batch of zeros would take huge weights, which no later fit could undo.
MOST_GROWTH = 2


class MLPBaseline(Baseline):
    """An MLP on normalised observations, fitted by Adam to standardised returns."""

    def __init__(
        self,
        env_spec: EnvSpec,
        hidden_sizes: Sequence[int] = (64, 64),
        learning_rate: float = DEFAULTS.critic_learning_rate,
        epochs: int = DEFAULTS.critic_epochs,
        minibatch_size: int = DEFAULTS.critic_minibatch_size,
        activation: str = DEFAULTS.critic_activation,
    ) -> None:
        check_positive(learning_rate=learning_rate)
        check_count(epochs=epochs, minibatch_size=minibatch_size)
        check_choice("activation", activation, ("tanh", "relu"))
        layers = list(mlp(env_spec, hidden_sizes, 1, False, last_gain=0.0))[::2]
        weights = read([torch.column_stack(list(x.parameters())) for x in layers]).float()
        sizes = int(env_spec.observation_space.flat_dim), *hidden_sizes, 1
        self._normaliser = ObservationNormaliser(sizes[0]).float()
        self._network = Network(sizes, activation, weights, torch.float32)
        self._adam = Adam(weights)
        self._learning_rate = learning_rate
        self._epochs = epochs
        self._minibatch_size = minibatch_size
        self._mean = 0.0
        self._std = 1.0

    @property
    def takes_whole_batches(self) -> bool:
        """Whether `predict` may be given all episodes at once. A subclass's may expect one."""
        return type(self).predict is MLPBaseline.predict

    def predict(self, paths: dict[str, np.ndarray]) -> np.ndarray:
        """The value of each observation (T, O) of one path."""
        inputs = self._normaliser(_as_tensor(paths["observations"]))
        return self._mean + self._std * self._network(inputs).outputs[:, 0].double().numpy()

    def fit(self, paths: Sequence[dict[str, np.ndarray]]) -> None:
        observations = _as_tensor(_joined(paths, "observations"))
        self._normaliser.update(observations)
        inputs = self._normaliser(observations)
        targets = self._pop_art(torch.as_tensor(_joined(paths, "returns")).float())[:, None]
        network = self._network
        for _ in range(self._epochs):
            order = torch.randperm(len(inputs))
            minibatches = (
                x.index_select(0, order).split(self._minibatch_size) for x in (inputs, targets)
            )
            for rows, goals in zip(*minibatches, strict=True):
                forward = network(rows)
                gradient = forward.weight_gradient((forward.outputs - goals).mul_(2 / len(rows)))
                network.weights.sub_(self._adam.direction(gradient), alpha=self._learning_rate)
                network.refresh()

    def _pop_art(self, returns: Tensor) -> Tensor:
        """PopArt (van Hasselt et al., 2016): standardise anew, and keep the network's values."""
        mean = float(returns.mean())
        std = max(float(returns.std(correction=0)), 1e-2 * abs(mean), 1e-6)
        if self._adam.steps:
            last = matrices(self._network.weights, self._network.shapes)[-1]
            unit = max(std, self._std / MOST_GROWTH)
            last *= self._std / unit
            last[:, -1] += (self._mean - mean) / unit
            self._network.refresh()
        self._mean = mean
        self._std = std
        return (returns - mean) / std

    def get_param_values(self) -> dict[str, Any]:
        return {
            "normaliser": self._normaliser.state_dict(),
            "weights": self._network.weights,
            "adam": self._adam.state_dict(),
            "mean": self._mean,
            "std": self._std,
        }

    def set_param_values(self, values: dict[str, Any]) -> None:
        self._normaliser.load_state_dict(values["normaliser"])
        self._network.weights.copy_(values["weights"])
        self._network.refresh()
        self._adam.load_state_dict(values["adam"])
        self._mean = values["mean"]
        self._std = values["std"]


class NormalisedLinearBaseline(LinearFeatureBaseline):
    """garage's linear baseline on normalised observations, since garage clips them to ±10."""

    def __init__(
        self,
        env_spec: EnvSpec,
        reg_coeff: float = DEFAULTS.baseline_ridge,
        name: str = "NormalisedLinearBaseline",
    ) -> None:
        super().__init__(env_spec, reg_coeff, name)
        self._normaliser = ObservationNormaliser(int(env_spec.observation_space.flat_dim)).double()

    def fit(self, paths: Sequence[dict[str, np.ndarray]]) -> None:
        self._normaliser.update(torch.as_tensor(_joined(paths, "observations")))
        super().fit(paths)

    def _features(self, path: dict[str, np.ndarray]) -> np.ndarray:
        rows = self._normaliser(torch.as_tensor(path["observations"]))
        return super()._features({"observations": rows.numpy()})

    def get_param_values(self) -> dict[str, Any]:
        coefficients = None if self._coeffs is None else torch.from_numpy(self._coeffs)
        return {"coefficients": coefficients, "normaliser": self._normaliser.state_dict()}

    def set_param_values(self, values: dict[str, Any]) -> None:
        self._normaliser.load_state_dict(values["normaliser"])
        coefficients = values["coefficients"]
        self._coeffs = None if coefficients is None else coefficients.numpy()


def _as_tensor(observations: np.ndarray) -> Tensor:
    rows = torch.as_tensor(observations)
    return rows if rows.dtype == torch.float64 else rows.float()


def _joined(paths: Sequence[dict[str, np.ndarray]], key: str) -> np.ndarray:
    return np.concatenate([path[key] for path in paths])
