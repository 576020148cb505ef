import copy

import pytest
import torch
from torch import nn
from torch.distributions import Independent, Normal

from shsodm_garage.estimators import Batch, PolicyDerivatives
from shsodm_garage.updates import kfac
from tests.mdp import dense


class Gaussian(nn.Module):
    def __init__(self, *layers, stds=(0.5, 2.0)):
        super().__init__()
        self.mean, self.stds = nn.Sequential(*layers).double(), torch.tensor(stds).double()

    def forward(self, x):
        return Independent(Normal(self.mean(x), self.stds), 1), {}


def model_of(policy, states, seed=0):
    torch.manual_seed(seed)
    actions, weights = policy(states)[0].sample(), torch.randn(len(states)).double()
    return PolicyDerivatives(policy, Batch(states, actions, weights, weights.long())).model()


@pytest.mark.parametrize("bias", [True, False])
def test_a_linear_gaussians_fisher_matrix_becomes_the_identity(bias):
    """There the errors are independent of the inputs, so only their draws' noise is left."""
    torch.manual_seed(0)
    states = (torch.randn(40_000, 3) @ torch.randn(3, 3) + 1).double()
    model = model_of(Gaussian(nn.Linear(3, 2, bias), nn.LeakyReLU(1.0, inplace=True)), states)
    metric = kfac.KFAC().metric(model, 0.02, damping=0)
    whiten, lift = (dense(function, model.gradient) for function in (metric.whiten, metric.lift))
    torch.testing.assert_close(whiten, lift.T)
    whitened = dense(metric.whitened(model.fvp), model.gradient)
    torch.testing.assert_close(whitened, torch.eye(len(lift)).double(), atol=0.05, rtol=0)


def test_a_natural_step_of_the_radius_has_the_kl_divergence_whatever_the_damping():
    torch.manual_seed(0)
    policy = Gaussian(nn.Linear(3, 9), nn.LayerNorm(9), nn.Tanh(), nn.Linear(9, 2))
    model = model_of(policy, torch.randn(500, 3).double())
    metric = kfac.KFAC().metric(model, 1e-8, damping=3)
    unit = nn.functional.normalize(metric.whiten(model.gradient), dim=0)
    assert model.measure(metric.lift(metric.radius * unit)).kl == pytest.approx(1e-8, rel=1e-2)


def test_a_damped_step_does_not_depend_on_the_observations_units():
    torch.manual_seed(0)
    states, units = torch.randn(500, 3).double() + 1, torch.tensor([0.1, 1, 1000]).double()
    plain = Gaussian(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2))
    scaled = copy.deepcopy(plain)
    scaled.mean[0].weight.data /= units
    steps = []
    for model in (lambda: model_of(plain, states), lambda: model_of(scaled, states * units)):
        metric = kfac.KFAC().metric(model := model(), 0.01, damping=1)
        steps.append(metric.lift(metric.whiten(model.gradient)))
    steps[1][:12] *= units.repeat(4)
    torch.testing.assert_close(*steps, rtol=1e-2, atol=1e-3)


def test_a_long_side_keeps_its_scale_and_no_matrix():
    torch.manual_seed(0)
    factors = kfac.KFAC()
    factors.metric(model_of(Gaussian(nn.Linear(600, 2)), 7 * torch.randn(900, 600).double()), 1, 0)
    ((outer, inner),) = factors.factors
    assert outer.diagonal().tolist() == pytest.approx([4, 0.25], rel=0.15)
    assert inner.item() == pytest.approx(49, rel=0.02)


def test_another_kind_of_layer_gets_its_mean_diagonal():
    torch.manual_seed(0)
    layers = nn.Unflatten(1, (40, 1)), nn.Conv1d(40, 2, 1, bias=False), nn.Flatten()
    factors = kfac.KFAC()
    factors.metric(model_of(Gaussian(*layers), 7 * torch.randn(4000, 40).double()), 1, 0)
    assert factors.factors[0][0].item() == pytest.approx(49 * (4 + 0.25) / 2, rel=0.1)
