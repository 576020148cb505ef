"""K-FAC (Martens and Grosse, 2015): the Fisher matrix as one Kronecker product for each layer.

A linear layer's score is e xᵀ, for its input x and the derivative e of log π in its output. If the
two were independent, its Fisher matrix would be G ⊗ A, with G = E[e eᵀ] and A = E[x xᵀ]. Any other
parameter gets a multiple of the identity.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor, nn
from torch.distributions import TransformedDistribution

from shsodm_garage.estimators import Model
from shsodm_garage.networks.optimisers import LARGEST_SIDE
from shsodm_garage.optim.kernels import twice_differentiable
from shsodm_garage.updates.metrics import Metric, fisher

FRESH_SHARE = 0.2  # Of the factors' running means, at each step.
RIDGE = 1e-6  # Keeps a layer that has no effect yet from a step of any length.
ROUNDING = 1e-4  # Of each diagonal entry, so that rounding leaves a factor positive definite.

ByWeight = dict[Tensor, list[Tensor]]  # With an entry for each call of the layer.


class Block:
    """A layer's part of a vector, as one matrix with the bias as its last column."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self.rows = len(parameters[0]) if parameters[0].dim() > 1 else 1
        self._sizes = [parameter.numel() for parameter in parameters]
        self.size = sum(self._sizes)

    def to_matrix(self, vector: Tensor) -> Tensor:
        return torch.cat([part.view(self.rows, -1) for part in vector.split(self._sizes)], 1)

    def to_vector(self, matrix: Tensor) -> Tensor:
        columns = matrix.split([size // self.rows for size in self._sizes], 1)
        return torch.cat([each.flatten() for each in columns])


def blocks_of(parameters: Sequence[Tensor]) -> list[Block]:
    """Each matrix with the bias that follows it, and every other tensor alone."""
    layers: list[list[Tensor]] = []
    for before, parameter in zip([None, *parameters], parameters, strict=False):
        is_bias = before is not None and before.dim() > 1 and parameter.shape == before.shape[:1]
        layers.append([*(layers.pop() if is_bias else []), parameter])
    return [Block(layer) for layer in layers]


@dataclass
class KFAC:
    """Running means of each block's G and A."""

    factors: list[list[Tensor]] = field(default_factory=list)

    def metric(self, model: Model, max_kl: float, damping: float) -> Metric:
        """Take in the model's states, and give a metric that is exact along M⁻¹g.

        Each factor's diagonal gains the share `damping` of its mean. Raw observations have no
        common unit, so for a layer that reads them, it is a share of each one's variance.
        """
        blocks = blocks_of(model.parameters)
        inputs, errors = _linear_layers(model)
        fresh = _factors(model, blocks, inputs, errors)
        if _sizes(fresh) == _sizes(self.factors):  # Or this is the first, or a layer was frozen.
            for old, new in zip(self.factors, fresh, strict=True):
                new[:] = [a.to(b).lerp(b, FRESH_SHARE) for a, b in zip(old, new, strict=True)]
        self.factors = fresh
        roots = []
        for block, (outer, inner) in zip(blocks, fresh, strict=True):
            calls = inputs.get(block.parameters[0], ())
            is_raw = any(x is model.observations for x in calls)
            scales = _variances(block, inner) if is_raw else inner.diagonal().mean()
            left = _inverse_root(outer, damping * outer.diagonal().mean())
            roots.append([left, _inverse_root(inner, damping * scales)])
        whiten = partial(_multiply, blocks, roots)
        lift = partial(_multiply, blocks, [[left.T, right.T] for left, right in roots])
        # The factors leave out how the layers act together, which makes F many times larger.
        natural = lift(nn.functional.normalize(whiten(model.gradient), dim=0, eps=1e-30))
        scale = (abs(float(natural @ model.fvp(natural))) or 1) ** -0.5
        return fisher(lambda g: scale * whiten(g), lambda d: scale * lift(d), max_kl)


def _variances(block: Block, moments: Tensor) -> Tensor:
    """Of a layer's inputs. With a bias, the last input is 1, so the last row has their means."""
    variances = moments.diagonal().clone()
    if len(block.parameters) > 1:
        variances[:-1] -= moments[-1, :-1].square()
    return variances.clamp(min=0)


def _inverse_root(factor: Tensor, damping: Tensor) -> Tensor:
    """L⁻¹, where L Lᵀ is the damped factor."""
    damped = factor.to(torch.float64, copy=True)
    damped.diagonal().mul_(1 + ROUNDING).add_(damping + RIDGE)
    identity = torch.ones_like(damped[0]).diag()
    lower = torch.linalg.cholesky_ex(damped).L
    return torch.linalg.solve_triangular(lower, identity, upper=False).to(factor.dtype)


def _multiply(blocks: list[Block], sides: list[list[Tensor]], vector: Tensor) -> Tensor:
    """(left ⊗ right) v in each block. A side of one entry stands for a multiple of the identity."""
    parts = []
    for block, pair, part in zip(blocks, sides, _split(vector, blocks), strict=True):
        matrix = block.to_matrix(part)
        for side in pair:
            matrix = (side * matrix if len(side) == 1 else side @ matrix).T
        parts.append(block.to_vector(matrix))
    return torch.cat(parts)


def _factors(
    model: Model, blocks: list[Block], inputs: ByWeight, errors: ByWeight
) -> list[list[Tensor]]:
    factors = []
    for place, block in enumerate(blocks):
        if (weight := block.parameters[0]) in inputs:
            rows = nn.functional.pad(_rows(inputs[weight]), (0, len(block.parameters) - 1), value=1)
            outer = _gram(_rows(errors[weight])) / len(model.observations)
            factors.append([outer, _gram(rows) / len(rows)])
        else:  # Hutchinson's estimate of the block's mean diagonal.
            probe = torch.zeros_like(model.gradient)
            _split(probe, blocks)[place].normal_().sign_()
            mean = (probe @ model.fvp(probe)).abs().view(1, 1) / block.size
            factors.append([mean, torch.ones_like(mean)])
    return factors


@torch.enable_grad()
def _linear_layers(model: Model) -> tuple[ByWeight, ByWeight]:
    """Each linear layer's x and e, at actions that the policy draws anew."""
    inputs: ByWeight = defaultdict(list)
    outputs: ByWeight = defaultdict(list)

    def note(layer: nn.Linear, arguments: tuple[Tensor, ...], output: Tensor) -> Tensor:
        if layer.weight.requires_grad and output.requires_grad and arguments:
            inputs[layer.weight].append(arguments[0])
            outputs[layer.weight].append(output)
        return output.clone()  # The next layer may work in place.

    with ExitStack() as hooks, twice_differentiable():
        for layer in model.policy.modules():
            if type(layer) is nn.Linear:
                hooks.enter_context(layer.register_forward_hook(note))
        distribution = model.policy(model.observations)[0]
    if isinstance(distribution, TransformedDistribution):  # A bijection leaves F as it is.
        distribution = distribution.base_dist
    log_likelihood = distribution.log_prob(distribution.sample()).sum()
    wanted = [output for calls in outputs.values() for output in calls]
    found = iter(wanted and torch.autograd.grad(log_likelihood, wanted, materialize_grads=True))
    return inputs, {weight: [next(found) for _ in calls] for weight, calls in outputs.items()}


def _split(vector: Tensor, blocks: list[Block]) -> Sequence[Tensor]:
    return vector.split([block.size for block in blocks])


def _rows(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().reshape(-1, tensor.shape[-1]) for tensor in tensors])


def _gram(rows: Tensor) -> Tensor:
    """A long side, as an image's, keeps its mean diagonal alone."""
    is_long = rows.shape[1] > LARGEST_SIDE
    return rows.square().sum(0).mean().view(1, 1) if is_long else rows.T @ rows


def _sizes(factors: list[list[Tensor]]) -> list[list[int]]:
    return [list(map(len, pair)) for pair in factors]
