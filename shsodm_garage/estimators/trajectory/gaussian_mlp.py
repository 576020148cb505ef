"""The derivatives of a Gaussian tanh MLP in closed form, at a fraction of autograd's cost.

With z = (a − μ)/σ, each action dimension has log π = −z²/2 − log σ + constant, so

    ∂/∂μ = z/σ,    ∂/∂log σ = z² − 1.

A product with the Hessian is the change, along v, of the whole backward pass (Pearlmutter's
R-operator). A name that ends in `_change` is such a directional derivative.

Where σ comes from the network, its head and the mean's are treated as one last layer of 2A outputs.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from shsodm_garage.estimators.jacobians import TanhMLPJacobian, split_like
from shsodm_garage.optim import Operator, flatten
from shsodm_garage.policies.anatomy import Anatomy


class GaussianMLPLikelihood:
    """A `Likelihood`. Lists run over the layers."""

    def __init__(
        self, anatomy: Anatomy, parameters: Sequence[Tensor], observations: Tensor, actions: Tensor
    ) -> None:
        self._std_from_network = anatomy.std_from_network
        parts = anatomy.tensors()
        # A vector has the policy's order, and the lists here have the anatomy's.
        self._order = [list(map(id, parts)).index(id(parameter)) for parameter in parameters]
        self._parameters = parameters
        parts = [part.detach() for part in parts]
        inputs = anatomy.normaliser(observations) if anatomy.normaliser else observations
        self._network = TanhMLPJacobian(self._layers(parts), inputs)
        mean, self._log_std = self._mean_and_log_std(self._network.outputs, parts)
        self._std = self._log_std.exp()
        self._z = (actions.reshape(mean.shape) - mean) / self._std
        log_norm = self._log_std + math.log(2 * math.pi) / 2
        log_norm = log_norm.expand(*log_norm.shape[:-1], mean.shape[1]).sum(-1)
        self.log_probs = -0.5 * self._z.square().sum(1) - log_norm
        normal = Normal(mean, self._std, validate_args=False)
        self.distribution: Distribution = Independent(normal, 1, validate_args=False)

    def weigh(self, weights: Tensor) -> Tensor:
        network = self._network
        self._weights = weights[:, None]
        self._mean_score = self._z / self._std
        self._std_score = self._z.square() - 1
        std_error = self._weights * self._std_score
        self._errors = [self._at_outputs(self._weights * self._mean_score, std_error)]
        self._bends: list[Tensor] = []
        for i in range(len(network.matrices) - 1, 0, -1):
            error = self._errors[0] @ network.matrices[i]
            self._bends.insert(0, error * network.inputs[i])  # tanh′ changes by −2 tanh · Δtanh.
            self._errors.insert(0, error.mul_(network.tanh_slopes[i - 1]))
        return self._join(network.gradients(self._errors), std_error)

    def hvp(self, vector: Tensor, coefficients: Callable[[Tensor], Tensor]) -> Tensor:
        network = self._network
        parts = self._split(vector)
        *hidden_changes, output_change = network.changes(layer_changes := self._layers(parts))
        mean_change, log_std_change = self._mean_and_log_std(output_change, parts)
        scores = (self._mean_score * mean_change + self._std_score * log_std_change).sum(1)
        outer = coefficients(scores)[:, None]
        z_change = -mean_change / self._std - self._z * log_std_change
        mean_score_change = z_change / self._std - self._mean_score * log_std_change

        # Σ c_t s_t rides along in the same backward pass.
        mean_error_change = self._weights * mean_score_change + outer * self._mean_score
        std_error_change = 2 * self._weights * self._z * z_change + outer * self._std_score
        error_changes = [self._at_outputs(mean_error_change, std_error_change)]
        for i in range(len(network.matrices) - 1, 0, -1):
            change = error_changes[0] @ network.matrices[i]
            change.addmm_(self._errors[i], layer_changes[2 * i]).mul_(network.tanh_slopes[i - 1])
            change.addcmul_(self._bends[i - 1], hidden_changes[i - 1], value=-2)
            error_changes.insert(0, change)
        gradients = network.gradients(error_changes)
        for i, hidden_change in enumerate(hidden_changes, 1):
            gradients[2 * i].addmm_(self._errors[i].T, hidden_change)
        return self._join(gradients, std_error_change)

    def fisher(self, stride: int = 1) -> Operator:
        rows = slice(None, None, stride)
        std = self._std[rows] if self._std_from_network else self._std
        return partial(self._fisher_product, self._network.on_rows(rows), std)

    def _fisher_product(self, network: TanhMLPJacobian, std: Tensor, vector: Tensor) -> Tensor:
        """In μ and log σ the Fisher matrix is diagonal: 1/σ² and 2."""
        parts = self._split(vector)
        output_change = network.changes(self._layers(parts))[-1]
        mean_change, log_std_change = self._mean_and_log_std(output_change, parts)
        # One row stands for all the steps, unless each has a σ of its own.
        std_error = 2 * log_std_change.expand(*log_std_change.shape[:-1], mean_change.shape[1])
        std_error = std_error / len(std_error) if self._std_from_network else std_error[None]
        errors = self._at_outputs(mean_change / (len(mean_change) * std**2), std_error)
        return self._join(network.gradients(network.errors(errors)), std_error)

    def _split(self, vector: Tensor) -> list[Tensor]:
        by_place = dict(zip(self._order, split_like(vector, self._parameters), strict=True))
        return [by_place[place] for place in range(len(by_place))]

    def _layers(self, parts: list[Tensor]) -> list[Tensor]:
        if self._std_from_network:
            return [*parts[:-4], torch.cat(parts[-4::2]), torch.cat(parts[-3::2])]
        return parts[:-1]

    def _mean_and_log_std(self, outputs: Tensor, parts: list[Tensor]) -> Sequence[Tensor]:
        return outputs.chunk(2, 1) if self._std_from_network else (outputs, parts[-1])

    def _at_outputs(self, mean_terms: Tensor, log_std_terms: Tensor) -> Tensor:
        """The terms that belong to the last layer's outputs."""
        return torch.cat([mean_terms, log_std_terms], 1) if self._std_from_network else mean_terms

    def _join(self, layer_gradients: list[Tensor], log_std_terms: Tensor) -> Tensor:
        if self._std_from_network:
            matrices, biases = (part.chunk(2) for part in layer_gradients[-2:])
            ours = [*layer_gradients[:-2], matrices[0], biases[0], matrices[1], biases[1]]
        else:
            ours = [*layer_gradients, log_std_terms.sum_to_size(self._log_std.shape)]
        return flatten([ours[place] for place in self._order])
