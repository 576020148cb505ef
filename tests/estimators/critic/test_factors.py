import pytest
import torch
from torch import nn

from shsodm_garage.estimators.critic import FactoredFisher, factors
from tests.mdp import dense


def whitening(network, inputs, draw_errors, damping=0):
    """The metric from one pass, in which the outputs' scores are `draw_errors`."""
    with factors.recording(network) as calls:
        outputs = network(inputs)
    fisher, parameters = FactoredFisher(damping), list(network.parameters())

    def draw(tensors):
        return torch.autograd.grad(outputs, tensors, draw_errors)

    return fisher, fisher.update(parameters, calls, draw, len(inputs))


@pytest.mark.parametrize("bias", [True, False])
def test_the_metric_is_exact_where_inputs_and_errors_are_independent(monkeypatch, bias):
    monkeypatch.setattr(factors, "RIDGE", 0)
    torch.manual_seed(0)
    inputs = torch.randn(7, 4).double().repeat(5, 1)  # Each with every error.
    errors = torch.randn(5, 3).double().repeat_interleave(7, 0)
    network = nn.Sequential(nn.Linear(4, 3, bias), nn.LeakyReLU(1.0, inplace=True)).double()
    scores = torch.cat([(errors[:, :, None] * inputs[:, None]).flatten(1), errors], 1)
    scores = scores[:, : 12 + 3 * bias]
    metric = whitening(network, inputs, errors)[1]
    whiten, lift = (dense(function, scores[0]).T for function in (metric.whiten, metric.lift))
    torch.testing.assert_close(whiten, lift.T)
    whitened = whiten @ scores.T @ scores @ lift / 35
    torch.testing.assert_close(whitened, torch.eye(len(whiten)).double())


def test_a_long_side_keeps_its_scale_and_no_matrix():
    torch.manual_seed(0)
    network = nn.Linear(1200, 2, bias=False)
    fisher, metric = whitening(network, 7 * torch.randn(4000, 1200), torch.randn(4000, 2))
    assert [gram.shape for gram in fisher.grams[0]] == [(2, 2), (1, 1)]
    assert metric.whiten(torch.ones(2400)).tolist() == pytest.approx([1 / 7] * 2400, rel=0.05)


def test_another_kind_of_layer_keeps_its_scale():
    torch.manual_seed(0)
    network = nn.Conv1d(40, 30, 1, bias=False)
    metric = whitening(network, 7 * torch.randn(500, 40, 1), torch.randn(500, 30, 1))[1]
    assert metric.whiten(torch.ones(1200)).tolist() == pytest.approx([1 / 7] * 1200, rel=0.1)
