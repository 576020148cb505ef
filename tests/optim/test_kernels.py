"""Layers whose fused kernels have no second derivative, or a wrong one, under each entry point."""

import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.nn.utils.parametrizations import weight_norm

from shsodm_garage.optim import HSODM, VRHSODM, flatten, minimize, minimize_sum, read
from shsodm_garage.optim.kernels import twice_differentiable

LAYERS = {
    "attention": lambda: nn.TransformerEncoderLayer(4, 1, 2, 0.0, "gelu", batch_first=True),
    "weight norm": lambda: weight_norm(nn.Linear(4, 4)),
    "LSTM": lambda: nn.LSTM(4, 2, batch_first=True),
    "GRU": lambda: nn.GRU(4, 2, batch_first=True),
    "RNN": lambda: nn.RNN(4, 2, batch_first=True),
}


class Problem:
    def __init__(self, layer):
        torch.manual_seed(0)
        self.model = LAYERS[layer]().double()
        self.data = torch.randn(6, 3, 4).double()
        self.parameters = list(self.model.parameters())
        self.start = read(self.parameters)

    def loss(self, batch, named=None):
        output = functional_call(self.model, named or {}, batch)
        output = output[0] if isinstance(output, tuple) else output
        return (output - batch[..., :1].sin()).square().mean()

    def of_vector(self, point):
        pieces = point.split([p.numel() for p in self.parameters])
        pairs = zip(self.model.named_parameters(), pieces, strict=True)
        return self.loss(self.data, {name: piece.view_as(p) for (name, p), piece in pairs})

    def gradient(self, point):
        """By the fused kernels, whose first derivatives are right."""
        point = torch.as_tensor(point).clone().requires_grad_()
        return torch.autograd.grad(self.of_vector(point), point)[0]

    def product(self, point, vector):
        step = 1e-5 / torch.as_tensor(vector).norm().clamp(min=1e-100).item()
        above, below = (self.gradient(point + side * vector) for side in (step, -step))
        return (above - below) / (2 * step)


@pytest.mark.parametrize("layer", LAYERS)
def test_products_within_the_context_match_differences(layer):
    problem = Problem(layer)
    vector = torch.randn_like(problem.start)
    with twice_differentiable():
        loss = problem.loss(problem.data)
    gradient = flatten(torch.autograd.grad(loss, problem.parameters, create_graph=True))
    product = flatten(torch.autograd.grad(gradient @ vector, problem.parameters))
    torch.testing.assert_close(product, problem.product(problem.start, vector))


@pytest.mark.parametrize("layer", LAYERS)
def test_each_optimiser_takes_the_step_of_the_true_hessian(layer):
    problem = Problem(layer)
    expected = minimize(
        lambda x: problem.of_vector(torch.tensor(x)).item(),
        problem.start.numpy(),
        jac=lambda x: problem.gradient(x).numpy(),
        hessp=lambda x, v: problem.product(x, v).numpy(),
        maxiter=1,
    ).x
    ends = [minimize(problem.of_vector, problem.start, maxiter=1).x]
    ends.append(minimize_sum(problem.parameters, problem.loss, problem.data, maxiter=1).x)
    for kind in (HSODM, VRHSODM):
        own = Problem(layer)
        kind(own.parameters).step(lambda own=own: own.loss(own.data))
        ends.append(read(own.parameters))
    for end in ends:
        assert end.tolist() == pytest.approx(expected.tolist(), abs=1e-5)


@pytest.mark.parametrize("layer", ["LSTM", "GRU", "RNN"])
def test_recurrent_layers_run_without_cudnn(layer):
    """cuDNN's have no second derivative, which only a GPU would show."""
    problem = Problem(layer)
    seen = set()

    def spy(tensor):  # Runs inside the layer's kernel.
        seen.add(torch.backends.cudnn.enabled)
        return tensor.clone()

    def loss(batch):
        with torch.autograd.graph.saved_tensors_hooks(spy, lambda tensor: tensor):
            output = problem.model(batch)[0]
        return output.square().mean()

    HSODM(problem.parameters).step(lambda: loss(problem.data))
    minimize_sum(problem.parameters, loss, problem.data, maxiter=1)
    assert seen == {False}
    assert torch.backends.cudnn.enabled
