import copy

import pytest
import torch

from shsodm_garage.networks import optimisers as soap

RATE = 0.01
START = torch.linspace(-1, 1, 15, dtype=torch.float64)


def started():
    return START.clone(), soap.Soap(START, [(3, 5)], torch.float64)


def follow(weights, optimizer, gradients):
    for gradient in gradients:
        weights -= RATE * optimizer.direction(gradient)
    return weights


def gradients(count, size=15):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(count, size, dtype=torch.float64, generator=generator)


def test_adam_is_torchs():
    theirs = START.clone()
    adam = torch.optim.Adam([theirs], RATE)
    for theirs.grad in 1e-7 * gradients(30):  # Small, so that ε counts.
        adam.step()
    ours = follow(START.clone(), soap.Adam(START), 1e-7 * gradients(30))
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("largest_side", [3, 5])
def test_steps_are_adams_in_the_kronecker_product_of_the_eigenbases(monkeypatch, largest_side):
    monkeypatch.setattr(soap, "LARGEST_SIDE", largest_side)
    weights, optimizer = started()
    expected, basis = weights.clone(), torch.eye(15, dtype=torch.float64)
    left = right = 0
    mean = square = torch.zeros(15, dtype=torch.float64)
    monkeypatch.setattr(
        soap, "EARLY_EIGENBASES", (12, 24)
    )  # Once the Gram matrices have full rank.
    for step, gradient in enumerate(gradients(40), 1):
        if step % soap.GRAM_EVERY == 0:
            matrix, share = gradient.view(3, 5), soap.GRAM_SHARE
            left = (1 - share) * left + share * matrix @ matrix.T
            right = (1 - share) * right + share * matrix.T @ matrix
        if step in soap.EARLY_EIGENBASES:
            inputs = torch.linalg.svd(right).U if largest_side == 5 else torch.eye(5).double()
            new = torch.kron(torch.linalg.svd(left).U.contiguous(), inputs.contiguous())
            change, basis = new.T @ basis, new
            mean, square = change @ mean, change.square() @ square
        mean = 0.9 * mean + 0.1 * basis.T @ gradient
        square = 0.99 * square + 0.01 * (basis.T @ gradient).square()
        move = mean / (1 - 0.9**step) / (square / (1 - 0.99**step)).sqrt()
        expected = expected - RATE * basis @ move
    assert torch.allclose(follow(weights, optimizer, gradients(40)), expected, atol=1e-6)


def test_a_saved_optimiser_goes_on_as_the_original_does():
    (weights, optimizer), (twin, restored) = started(), started()
    before, after = gradients(120).split([30, 90])
    twin.copy_(follow(weights, optimizer, before))
    restored.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert torch.equal(follow(twin, restored, after), follow(weights, optimizer, after))


@pytest.mark.parametrize("value", [0.0, torch.nan, torch.inf])
def test_gradients_without_an_eigenbasis_reach_the_weights_and_raise_nothing(value):
    weights, optimizer = started()
    follow(weights, optimizer, torch.full((13, 15), value).double())
    assert bool(weights.isfinite().all()) == (value == 0)
