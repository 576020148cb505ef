"""The derivatives of a Gaussian tanh MLP in closed form, at a fraction of autograd's cost.

With z = (a − μ)/σ, each action dimension has log π = −z²/2 − log σ + constant, so

    ∂/∂μ = z/σ,    ∂/∂log σ = z² − 1.

A product with the Hessian is the change, along v, of the whole backward pass (Pearlmutter's
R-operator). A name that ends in `_change` is such a directional derivative.

Where σ comes from the network, its head and the mean's are treated as one last layer of 2A outputs.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal

from shsodm_garage.estimators import tanh_mlp
from shsodm_garage.optim import flatten
from shsodm_garage.policies.anatomy import Anatomy


class GaussianMLPLikelihood:
    """A `Likelihood`. Lists run over the layers; `_inputs[i]` (N, width) enters layer i."""

    def __init__(
        self, anatomy: Anatomy, parameters: Sequence[Tensor], observations: Tensor, actions: Tensor
    ) -> None:
        normaliser, layers, log_std = anatomy
        assert log_std is not None
        self._std_from_network = anatomy.std_from_network
        # A vector has the policy's order, and the lists here have the anatomy's.
        ours = [id(part) for part in anatomy.tensors()]
        self._order = [ours.index(id(parameter)) for parameter in parameters]
        self._shapes = [parameter.shape for parameter in parameters]
        self._matrices = [layer.weight.detach() for layer in layers]
        inputs = normaliser(observations) if normaliser else observations
        self._inputs, mean = tanh_mlp.forward(layers, inputs)

        if isinstance(log_std, nn.Linear):
            matrix = log_std.weight.detach()
            log_std = torch.addmm(log_std.bias.detach(), self._inputs[-1], matrix.T)
            self._matrices[-1] = torch.cat([self._matrices[-1], matrix])
        self._log_std = log_std.detach()
        self._std = self._log_std.exp()
        self._z = (actions.reshape(mean.shape) - mean) / self._std
        log_norm = self._log_std + math.log(2 * math.pi) / 2
        log_norm = log_norm.expand(*log_norm.shape[:-1], mean.shape[1]).sum(-1)
        self.log_probs = -0.5 * self._z.square().sum(1) - log_norm
        normal = Normal(mean, self._std, validate_args=False)
        self.distribution: Distribution = Independent(normal, 1, validate_args=False)

    def weigh(self, weights: Tensor) -> Tensor:
        self._weights = weights[:, None]
        self._mean_score, self._std_score = self._z / self._std, self._z.square() - 1
        std_error = self._weights * self._std_score
        self._errors = [self._at_outputs(self._weights * self._mean_score, std_error)]
        self._bends: list[Tensor] = []
        for i in range(len(self._matrices) - 1, 0, -1):
            error = self._errors[0] @ self._matrices[i]
            self._bends.insert(0, error * self._inputs[i])  # tanh′ changes by −2 tanh · its change.
            self._errors.insert(0, error.mul_(self._slopes[i - 1]))
        return self._join(self._layer_gradients(self._errors), std_error)

    def hvp(self, vector: Tensor, coefficients: Callable[[Tensor], Tensor]) -> Tensor:
        matrix_changes, hidden_changes, mean_change, log_std_change = self._push_forward(vector)
        scores = (self._mean_score * mean_change + self._std_score * log_std_change).sum(1)
        outer = coefficients(scores)[:, None]
        z_change = -mean_change / self._std - self._z * log_std_change
        mean_score_change = z_change / self._std - self._mean_score * log_std_change

        # Σ c_t s_t rides along in the same backward pass.
        mean_error_change = self._weights * mean_score_change + outer * self._mean_score
        std_error_change = 2 * self._weights * self._z * z_change + outer * self._std_score
        error_changes = [self._at_outputs(mean_error_change, std_error_change)]
        for i in range(len(self._matrices) - 1, 0, -1):
            change = (error_changes[0] @ self._matrices[i]).addmm_(
                self._errors[i], matrix_changes[i]
            )
            change.mul_(self._slopes[i - 1])
            error_changes.insert(
                0, change.addcmul_(self._bends[i - 1], hidden_changes[i - 1], value=-2)
            )
        gradients = self._layer_gradients(error_changes)
        for i, hidden_change in enumerate(hidden_changes, 1):
            gradients[2 * i].addmm_(self._errors[i].T, hidden_change)
        return self._join(gradients, std_error_change)

    def fisher(self, vector: Tensor) -> Tensor:
        """In μ and log σ the Fisher matrix is diagonal: 1/σ² and 2."""
        *_, mean_change, log_std_change = self._push_forward(vector)
        # One row stands for all the steps, unless each has a σ of its own.
        std_error = 2 * log_std_change.expand(*log_std_change.shape[:-1], mean_change.shape[1])
        std_error = std_error / len(std_error) if self._std_from_network else std_error[None]
        errors = [self._at_outputs(mean_change / (len(mean_change) * self._std**2), std_error)]
        for i in range(len(self._matrices) - 1, 0, -1):
            errors.insert(0, (errors[0] @ self._matrices[i]).mul_(self._slopes[i - 1]))
        return self._join(self._layer_gradients(errors), std_error)

    def fisher_on(self, rows: slice) -> Callable[[Tensor], Tensor]:
        """`fisher` from these steps alone, with no new forward pass."""
        part = copy.copy(self)
        part._inputs = [inputs[rows].contiguous() for inputs in self._inputs]
        part._slopes = [slopes[rows].contiguous() for slopes in self._slopes]
        part._std = self._std[rows] if self._std_from_network else self._std
        return part.fisher

    @cached_property
    def _slopes(self) -> list[Tensor]:
        return tanh_mlp.slopes(self._inputs)

    def _push_forward(self, vector: Tensor) -> tuple[list[Tensor], list[Tensor], Tensor, Tensor]:
        """The changes along `vector` of the weight matrices, the hidden layers, μ and log σ."""
        pieces = vector.split([shape.numel() for shape in self._shapes])
        by_place = dict(zip(self._order, map(Tensor.view, pieces, self._shapes), strict=True))
        parts = [by_place[place] for place in range(len(pieces))]
        if self._std_from_network:
            parts[-4:] = torch.cat(parts[-4::2]), torch.cat(parts[-3::2])
        matrix_changes, bias_changes = parts[:-1:2], parts[1::2]
        changes: list[Tensor] = []
        for i, inputs in enumerate(self._inputs):
            change = torch.addmm(bias_changes[i], inputs, matrix_changes[i].T)
            if i > 0:
                change.addmm_(changes[-1].mul_(self._slopes[i - 1]), self._matrices[i].T)
            changes.append(change)
        last = changes.pop()
        mean_change, log_std_change = (
            last.chunk(2, 1) if self._std_from_network else (last, parts[-1])
        )
        return matrix_changes, changes, mean_change, log_std_change

    def _at_outputs(self, mean_terms: Tensor, log_std_terms: Tensor) -> Tensor:
        """The terms that belong to the last layer's outputs."""
        return torch.cat([mean_terms, log_std_terms], 1) if self._std_from_network else mean_terms

    def _layer_gradients(self, errors: list[Tensor]) -> list[Tensor]:
        pairs = zip(errors, self._inputs, strict=True)
        return [part for error, inputs in pairs for part in (error.T @ inputs, error.sum(0))]

    def _join(self, layer_gradients: list[Tensor], log_std_terms: Tensor) -> Tensor:
        if self._std_from_network:
            matrices, biases = (part.chunk(2) for part in layer_gradients[-2:])
            ours = [*layer_gradients[:-2], matrices[0], biases[0], matrices[1], biases[1]]
        else:
            ours = [*layer_gradients, log_std_terms.sum_to_size(self._log_std.shape)]
        return flatten([ours[place] for place in self._order])
