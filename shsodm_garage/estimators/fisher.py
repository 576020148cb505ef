"""Products with the Fisher matrix, the Hessian of the mean KL divergence."""

import copy

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent, Normal, kl_divergence

from shsodm_garage.estimators.derivatives import trainable
from shsodm_garage.optim.autograd import pull_back
from shsodm_garage.optim.lanczos import Operator


def fisher_operator(policy: nn.Module, observations: Tensor, damping: float = 0.0) -> Operator:
    """v ↦ (F + damping·I) v, with F averaged over `observations` (N, O)."""
    parameters = trainable(policy)
    distribution = policy(observations)[0]
    diagonal_form = _diagonal_form(distribution)
    if diagonal_form is None:
        fixed = copy.deepcopy(policy).requires_grad_(False)(observations)[0]
        divergence = kl_divergence(fixed, distribution).mean()
        slope = pull_back(divergence, parameters, None, create_graph=True)
        return lambda vector: pull_back(slope, parameters, vector) + damping * vector

    # Gauss-Newton form, JᵀDJ. Jᵀu is linear in u, so differentiating it in u applies J.
    outputs, diagonal = diagonal_form
    diagonal = diagonal.detach() / len(observations)
    probe = torch.zeros_like(outputs, requires_grad=True)
    transposed = pull_back(outputs, parameters, probe, create_graph=True)

    def product(vector: Tensor) -> Tensor:
        change = pull_back(transposed, [probe], vector).view_as(outputs)
        return pull_back(outputs, parameters, diagonal * change) + damping * vector

    return product


def _diagonal_form(distribution: Distribution) -> tuple[Tensor, Tensor] | None:
    """Outputs of the network in which the Fisher matrix is diagonal, and that diagonal."""
    if isinstance(distribution, Independent):
        distribution = distribution.base_dist
    if type(distribution) is Normal:
        precision = distribution.scale.detach() ** -2
        outputs = torch.stack([distribution.loc, distribution.scale])
        return outputs, torch.stack([precision, 2 * precision])
    if type(distribution) is Categorical:
        return distribution.logits, distribution.probs
    return None
