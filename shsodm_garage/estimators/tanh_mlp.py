"""The forward pass that the closed-form derivatives start from."""

import torch
from torch import Tensor, nn


def forward(layers: list[nn.Linear], inputs: Tensor) -> tuple[list[Tensor], Tensor]:
    """What enters each layer, and what leaves the last, with a tanh between each and the next."""
    *hidden, (last_matrix, last_bias) = ((x.weight.detach(), x.bias.detach()) for x in layers)
    entering = [inputs]
    for matrix, bias in hidden:
        # tanh x = 2 sigmoid(2x) − 1, and torch's sigmoid is several times faster on some CPUs.
        doubled = torch.addmm(2 * bias, entering[-1], 2 * matrix.T)
        entering.append(doubled.sigmoid_().mul_(2).sub_(1))
    return entering, torch.addmm(last_bias, entering[-1], last_matrix.T)


def slopes(entering: list[Tensor]) -> list[Tensor]:
    """tanh′ at each hidden layer."""
    return [torch.addcmul(x.new_ones(()), x, x, value=-1) for x in entering[1:]]
