import pickle

import pytest
import torch
from torch.nn import functional

from shsodm_garage.networks import network

SIZES = (5, 7, 6, 3)
COUNT = 6 * 7 + 8 * 6 + 7 * 3
ACTIVATIONS = {
    "tanh": torch.tanh,
    "relu": torch.relu,
    "normalised_silu": lambda x: functional.silu(functional.layer_norm(x, x.shape[1:])),
}


def by_autograd(weights, x, activation):
    for depth, layer in enumerate(network.matrices(weights, network.shapes_of(SIZES))):
        x = functional.pad(ACTIVATIONS[activation](x) if depth else x, (0, 1), value=1) @ layer.T
    return x


@pytest.mark.parametrize(
    ("activation", "dtype", "error"),
    [
        *((name, torch.float64, 1e-12) for name in ACTIVATIONS),
        ("normalised_silu", torch.bfloat16, 0.03),
    ],
)
def test_the_written_out_passes_are_autograds(activation, dtype, error):
    torch.manual_seed(0)
    weights, x, errors = (torch.randn(size).double() for size in (COUNT, (40, 5), (40, 3)))
    forward = network.Network(SIZES, activation, weights.clone(), dtype)(x)
    ours = forward.outputs, forward.weight_gradient(errors), forward.input_gradient(errors, 2)

    outputs = by_autograd(weights.requires_grad_(), x.requires_grad_(), activation)
    gradient, slopes = torch.autograd.grad(outputs, (weights, x), errors)
    for got, exact in zip(ours, (outputs, gradient, slopes[:, -2:]), strict=True):
        assert (got - exact).norm() < error * exact.norm()


def test_a_pickled_network_follows_its_weights():
    original = network.Network(SIZES, "tanh", torch.ones(COUNT), torch.float32)
    copy = pickle.loads(pickle.dumps(original))
    copy.weights.zero_()
    copy.refresh()
    assert not copy(torch.ones(1, 5)).outputs.any()
    assert original(torch.ones(1, 5)).outputs.all()


def test_bfloat16_needs_the_instructions(monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    assert network.fastest_dtype(torch.device("cpu")) == torch.float32
