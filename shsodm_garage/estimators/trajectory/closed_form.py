"""The derivatives of a tanh MLP policy in closed form, at a fraction of autograd's cost.

A product with the Hessian is the change, along v, of the whole backward pass (Pearlmutter's
R-operator). A name that ends in `_change` is such a directional derivative.

Where σ comes from the network, its head and the mean's are treated as one last layer of 2A outputs.
Where it is a parameter of its own, it is appended to the outputs of every step.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from shsodm_garage.estimators.jacobians import TanhMLPJacobian, split_like
from shsodm_garage.estimators.trajectory.heads import CategoricalHead, GaussianHead
from shsodm_garage.optim import Operator, flatten
from shsodm_garage.policies.anatomy import Anatomy


class ClosedFormLikelihood:
    """A `Likelihood`. Lists run over the layers."""

    def __init__(
        self, anatomy: Anatomy, parameters: Sequence[Tensor], observations: Tensor, actions: Tensor
    ) -> None:
        self._anatomy = anatomy
        parts = anatomy.tensors()
        # A vector has the policy's order, and the lists here have the anatomy's.
        self._order = [list(map(id, parts)).index(id(parameter)) for parameter in parameters]
        self._parameters = parameters
        parts = [part.detach() for part in parts]
        inputs = anatomy.normaliser(observations) if anatomy.normaliser else observations
        self._network = TanhMLPJacobian(self._layers(parts), inputs)
        kind = CategoricalHead if anatomy.log_std is None else GaussianHead
        self._head = kind(self._to_head(self._network.outputs, parts), actions)
        self.log_probs = self._head.log_probs
        self.distribution = self._head.distribution

    def weigh(self, weights: Tensor) -> Tensor:
        network = self._network
        self._weights = weights
        self._scores = self._head.scores()
        at_head = weights * self._scores
        self._errors = [self._from_head(at_head)]
        self._bends: list[Tensor] = []
        for i in range(len(network.matrices) - 1, 0, -1):
            error = self._errors[0] @ network.matrices[i]
            self._bends.insert(0, error * network.inputs[i])  # tanh′ changes by −2 tanh · Δtanh.
            self._errors.insert(0, error.mul_(network.tanh_slopes[i - 1]))
        return self._join(network.gradients(self._errors), at_head)

    def hvp(self, vector: Tensor, coefficients: Callable[[Tensor], Tensor]) -> Tensor:
        network = self._network
        parts = self._split(vector)
        *hidden_changes, output_change = network.changes(layer_changes := self._layers(parts))
        head_change = self._to_head(output_change, parts)
        outer = coefficients((self._scores * head_change).sum(0))
        # Σ c_t s_t rides along in the same backward pass.
        at_head = self._weights * self._head.curvature(head_change) + outer * self._scores
        error_changes = [self._from_head(at_head)]
        for i in range(len(network.matrices) - 1, 0, -1):
            change = error_changes[0] @ network.matrices[i]
            change.addmm_(self._errors[i], layer_changes[2 * i]).mul_(network.tanh_slopes[i - 1])
            change.addcmul_(self._bends[i - 1], hidden_changes[i - 1], value=-2)
            error_changes.insert(0, change)
        gradients = network.gradients(error_changes)
        for i, hidden_change in enumerate(hidden_changes, 1):
            gradients[2 * i].addmm_(self._errors[i].T, hidden_change)
        return self._join(gradients, at_head)

    def fisher(self, stride: int = 1) -> Operator:
        steps = slice(None, None, stride)
        return partial(self._fisher_product, self._network.on_rows(steps), self._head.fisher(steps))

    def _fisher_product(self, network: TanhMLPJacobian, fisher: Operator, vector: Tensor) -> Tensor:
        parts = self._split(vector / len(network.outputs))
        at_head = fisher(self._to_head(network.changes(self._layers(parts))[-1], parts))
        return self._join(network.gradients(network.errors(self._from_head(at_head))), at_head)

    def _split(self, vector: Tensor) -> list[Tensor]:
        by_place = dict(zip(self._order, split_like(vector, self._parameters), strict=True))
        return [by_place[place] for place in range(len(by_place))]

    def _layers(self, parts: list[Tensor]) -> list[Tensor]:
        if self._anatomy.std_from_network:
            return [*parts[:-4], torch.cat(parts[-4::2]), torch.cat(parts[-3::2])]
        return parts[: 2 * len(self._anatomy.layers)]

    def _to_head(self, outputs: Tensor, parts: list[Tensor]) -> Tensor:
        if isinstance(self._anatomy.log_std, Tensor):
            return torch.cat([outputs.T, parts[-1].reshape(-1, 1).expand_as(outputs.T)])
        return outputs.T

    def _from_head(self, at_head: Tensor) -> Tensor:
        """The terms that belong to the last layer's outputs."""
        return at_head[: len(self._network.matrices[-1])].T

    def _join(self, gradients: list[Tensor], at_head: Tensor) -> Tensor:
        if self._anatomy.std_from_network:
            matrices, biases = (part.chunk(2) for part in gradients[-2:])
            gradients = [*gradients[:-2], matrices[0], biases[0], matrices[1], biases[1]]
        elif isinstance(log_std := self._anatomy.log_std, Tensor):
            gradients = [*gradients, at_head.chunk(2)[1].sum(1).sum_to_size(log_std.shape)]
        return flatten([gradients[place] for place in self._order])
