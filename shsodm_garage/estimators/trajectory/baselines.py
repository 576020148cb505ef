"""Value functions that do not depend on the observations' units, as garage Baselines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from garage import EnvSpec
from garage.np.baselines import Baseline, LinearFeatureBaseline
from torch import Tensor, nn

from shsodm_garage.checks import check_choice, check_count, check_positive
from shsodm_garage.policies.mlp import mlp
from shsodm_garage.policies.normaliser import ObservationNormaliser

ACTIVATIONS: dict[str, type[nn.Module]] = {"tanh": nn.Tanh, "relu": nn.ReLU}


class MLPBaseline(Baseline):
    """An MLP on normalised observations, fitted by Adam to standardised returns."""

    def __init__(
        self,
        env_spec: EnvSpec,
        hidden_sizes: Sequence[int] = (64, 64),
        learning_rate: float = 1e-3,
        epochs: int = 10,
        minibatch_size: int = 256,
        activation: str = "tanh",
    ) -> None:
        check_positive(learning_rate=learning_rate)
        check_count(epochs=epochs, minibatch_size=minibatch_size)
        check_choice("activation", activation, tuple(ACTIVATIONS))
        self._network: Any = mlp(
            env_spec, hidden_sizes, 1, True, last_gain=0.0, activation=ACTIVATIONS[activation]
        )
        self._optimizer = torch.optim.Adam(self._network.parameters(), learning_rate, fused=True)
        self._epochs, self._minibatch_size = epochs, minibatch_size
        self._mean, self._std = 0.0, 1.0

    @property
    def takes_whole_batches(self) -> bool:
        """Whether `predict` may be given all episodes at once. A subclass's may expect one."""
        return type(self).predict is MLPBaseline.predict

    @torch.no_grad()
    def predict(self, paths: dict[str, np.ndarray]) -> np.ndarray:
        """The value of each observation (T, O) of one path."""
        outputs = self._network(self._as_tensor(paths["observations"]))
        return self._mean + self._std * outputs[:, 0].double().numpy()

    def fit(self, paths: Sequence[dict[str, np.ndarray]]) -> None:
        observations = self._as_tensor(_joined(paths, "observations"))
        returns = torch.as_tensor(_joined(paths, "returns")).float()
        normaliser, body = self._network[0], self._network[1:]
        normaliser.update(observations)
        inputs, targets = normaliser(observations), self._standardise(returns)
        for _ in range(self._epochs):
            for rows in torch.randperm(len(inputs)).split(self._minibatch_size):
                loss = nn.functional.mse_loss(body(inputs[rows])[:, 0], targets[rows])
                self._optimizer.zero_grad()
                loss.backward()
                self._optimizer.step()

    def _as_tensor(self, observations: np.ndarray) -> Tensor:
        rows = torch.as_tensor(observations)
        return rows if rows.dtype == torch.float64 else rows.float()

    @torch.no_grad()
    def _standardise(self, returns: Tensor) -> Tensor:
        """Adopt these returns' mean and spread, and rescale the last layer to keep its values."""
        mean = float(returns.mean())
        std = max(float(returns.std(correction=0)), 1e-2 * abs(mean), 1e-6)
        last = self._network[-1]
        if self._optimizer.state:
            last.weight *= self._std / std
            last.bias.copy_((self._std * last.bias + self._mean - mean) / std)
        self._mean, self._std = mean, std
        return (returns - mean) / std

    def get_param_values(self) -> dict[str, Any]:
        network, optimizer = self._network.state_dict(), self._optimizer.state_dict()
        return {"network": network, "optimizer": optimizer, "mean": self._mean, "std": self._std}

    def set_param_values(self, values: dict[str, Any]) -> None:
        self._network.load_state_dict(values["network"])
        self._optimizer.load_state_dict(values["optimizer"])
        self._mean, self._std = values["mean"], values["std"]


class NormalisedLinearBaseline(LinearFeatureBaseline):
    """garage's linear baseline on normalised observations, since garage clips them to ±10."""

    def __init__(
        self, env_spec: EnvSpec, reg_coeff: float = 1e-5, name: str = "NormalisedLinearBaseline"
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


def _joined(paths: Sequence[dict[str, np.ndarray]], key: str) -> np.ndarray:
    return np.concatenate([path[key] for path in paths])
