import pytest
import torch
from torch.autograd.functional import jacobian

from shsodm_garage.estimators.critic import critics

CPU = torch.device("cpu")
ATOMS = torch.linspace(-5, 5, 101)


@pytest.fixture
def twins(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(critics, "fastest_dtype", lambda _: torch.float32)
    made = critics.TwinCritics(3, (16,), CPU)
    for network in made._targets:
        network.weights.normal_()
        network.refresh()
    return made


def test_the_projection_is_c51s():
    """Equation 7 of Bellemare, Dabney and Munos, with returns on, between and beyond the atoms."""
    torch.manual_seed(0)
    returns = torch.stack([ATOMS, 3 * ATOMS, 0.37 + 0.9 * ATOMS, 0 * ATOMS + 5]).double()
    probs = torch.randn(4, 101).double().softmax(1)
    distances = (returns.clamp(-5, 5)[:, :, None] - torch.arange(-50, 51).double() / 10).abs()
    expected = (probs[:, :, None] * (1 - 10 * distances).clamp(min=0)).sum(1)
    torch.testing.assert_close(critics.project(returns, probs), expected)


@pytest.mark.parametrize("is_pessimistic", [False, True])
def test_a_targets_mean_is_the_reward_and_the_discounted_value(twins, is_pessimistic):
    inputs, rewards = torch.randn(50, 3), torch.rand(50) - 0.5
    discounts = 0.9 * (torch.arange(50) % 2)
    means = torch.stack([network(inputs).outputs.softmax(1) @ ATOMS for network in twins._targets])
    expected = rewards + discounts * (means.amin(0) if is_pessimistic else means.mean(0))
    targets = twins.targets(inputs, rewards, discounts, is_pessimistic)
    torch.testing.assert_close(targets @ ATOMS, expected)
    torch.testing.assert_close(twins.values(inputs), means.mean(0))


def test_the_slopes_are_the_values_derivatives(twins, monkeypatch):
    monkeypatch.setattr(critics, "CHUNK", 4)
    inputs = torch.randn(9, 3)
    expected = jacobian(lambda x: twins.values(x).sum(), inputs)[:, 1:]
    torch.testing.assert_close(twins.slopes(inputs, 2), expected, atol=1e-4, rtol=1e-4)


def test_a_fit_learns_a_distribution_and_not_only_its_mean():
    torch.manual_seed(0)
    twins, inputs = critics.TwinCritics(1, (16,), CPU), torch.zeros(64, 1)
    for _ in range(400):
        rewards = torch.where(torch.rand(64) < 0.25, 3.0, -1.0)
        twins.fit(inputs, twins.targets(inputs, rewards, torch.zeros(64), False), 0.02)
    for probs in twins._distributions(inputs[:1]):
        assert probs[0, [40, 80]].tolist() == pytest.approx([0.75, 0.25], abs=0.05)
