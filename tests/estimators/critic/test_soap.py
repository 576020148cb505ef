import copy
from itertools import pairwise

import pytest
import torch

from shsodm_garage.estimators.critic import soap
from shsodm_garage.estimators.critic.network import Network, split

SIZES = (5, 3)
RATE = 0.01


def started(sizes=SIZES):
    count = sum((n + 1) * m for n, m in pairwise(sizes))
    network = Network(sizes, torch.linspace(-1, 1, count, dtype=torch.float64), torch.float64)
    return network, soap.Soap(network)


def follow(network, optimizer, gradients):
    for gradient in gradients:
        network.gradient.copy_(gradient)
        optimizer.step(RATE)
    return network.weights


def gradients(count, size=18):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(count, size, dtype=torch.float64, generator=generator)


def test_sides_too_long_to_turn_get_torchs_adamw(monkeypatch):
    monkeypatch.setattr(soap, "LARGEST_SIDE", 2)
    network, optimizer = started()
    theirs = network.weights.clone()
    adam = torch.optim.AdamW([theirs], RATE, (soap.MOMENTUM, soap.MEMORY), 0, soap.WEIGHT_DECAY)
    for theirs.grad in gradients(30):
        adam.step()
    assert torch.allclose(follow(network, optimizer, gradients(30)), theirs, atol=1e-7)


@pytest.mark.parametrize("largest_side", [3, 5])
def test_steps_are_adams_in_the_kronecker_product_of_the_eigenbases(monkeypatch, largest_side):
    monkeypatch.setattr(soap, "LARGEST_SIDE", largest_side)
    network, optimizer = started()
    weights, basis = network.weights[:15].clone(), torch.eye(15, dtype=torch.float64)
    left = right = 0
    mean = square = torch.zeros(15, dtype=torch.float64)
    monkeypatch.setattr(soap, "EARLY_TURNS", (12, 24))  # Once the Gram matrices have full rank.
    for step, gradient in enumerate(gradients(40)[:, :15], 1):
        if step % soap.WATCH_EVERY == 0:
            matrix, share = gradient.view(3, 5), soap.WATCH_SHARE
            left = (1 - share) * left + share * matrix @ matrix.T
            right = (1 - share) * right + share * matrix.T @ matrix
        if step in soap.EARLY_TURNS:
            inputs = torch.linalg.svd(right).U if largest_side == 5 else torch.eye(5).double()
            new = torch.kron(torch.linalg.svd(left).U.contiguous(), inputs.contiguous())
            change, basis = new.T @ basis, new
            mean, square = change @ mean, change.square() @ square
        mean = 0.9 * mean + 0.1 * basis.T @ gradient
        square = 0.99 * square + 0.01 * (basis.T @ gradient).square()
        move = mean / (1 - 0.9**step) / (square / (1 - 0.99**step)).sqrt()
        weights = (1 - RATE * soap.WEIGHT_DECAY) * weights - RATE * basis @ move
    assert torch.allclose(follow(network, optimizer, gradients(40))[:15], weights, atol=1e-6)


def test_a_saved_optimiser_goes_on_as_the_original_does():
    (network, optimizer), (twin, restored) = started(), started()
    before, after = gradients(120).split([30, 90])
    twin.weights.copy_(follow(network, optimizer, before))
    restored.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert torch.equal(follow(twin, restored, after), follow(network, optimizer, after))


@pytest.mark.parametrize("value", [0.0, torch.nan, torch.inf])
def test_gradients_without_an_eigenbasis_reach_the_weights_and_raise_nothing(value):
    network, optimizer = started()
    follow(network, optimizer, torch.full((13, 18), value))
    assert bool(split(network.weights, SIZES)[0][0].isfinite().all()) == (value == 0)
