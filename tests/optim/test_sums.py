import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, Subset, TensorDataset

from shsodm_garage.optim import minimize_sum


def regression(samples, width, dtype=torch.float64):
    torch.manual_seed(0)
    x = torch.randn(samples, width, dtype=dtype) * torch.logspace(0, -1.5, width)
    y = x @ torch.randn(width, dtype=dtype) + 0.3 * torch.randn(samples)
    w = torch.zeros(width, dtype=dtype, requires_grad=True)
    return w, x, y, torch.linalg.solve(x.T.double() @ x.double(), x.T.double() @ y.double())


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-3), (torch.float32, 2e-2)])
@pytest.mark.parametrize(("samples", "width"), [(40, 3), (5000, 3), (20_000, 40)])
def test_it_finds_the_least_squares_fit(samples, width, dtype, error):
    w, x, y, exact = regression(samples, width, dtype)
    result = minimize_sum([w], lambda x, y: mse_loss(x @ w, y), (x, y))
    assert result.success
    assert result.gradient_batch == samples
    assert result.fun == pytest.approx(mse_loss(x @ w, y).item(), rel=1e-5)
    assert (w - exact).abs().max() < error


def test_batches_grow_from_small_and_the_passes_are_few():
    w, x, y, exact = regression(20_000, 40)
    seen, rows = [], []

    def loss(x, y):
        rows.append(len(x))
        return mse_loss(x @ w, y)

    def watch(intermediate_result):
        seen.append(intermediate_result)
        if mse_loss(x @ w, y) - mse_loss(x @ exact, y) < 1e-6:
            raise StopIteration

    result = minimize_sum([w], loss, (x, y), chunk=700, callback=watch)
    assert result.reason == "callback"
    assert seen[0].gradient_batch <= 1024
    assert 256 < result.hessian_batch < result.gradient_batch / 2
    assert sum(rows) / len(x) < result.passes < 20
    assert max(rows) == 700


def test_a_sample_that_the_first_batches_miss_still_counts():
    data, w = torch.zeros(5000).double(), torch.zeros(1).double().requires_grad_()
    data[17] = 5000
    assert minimize_sum([w], lambda batch: (batch - w).square().mean(), data).success
    assert w.item() == pytest.approx(1)


def test_a_dataset_gives_what_its_tensors_give_and_global_randomness_is_untouched():
    w, x, y, _ = regression(600, 3)
    before, ends = torch.get_rng_state(), []
    for data in [(x, y), Subset(TensorDataset(x, y), range(600))]:
        w.data.zero_()
        ends.append(minimize_sum([w], lambda x, y: mse_loss(x @ w, y), data, maxiter=6).x)
    torch.testing.assert_close(*ends)
    assert torch.equal(torch.get_rng_state(), before)
    assert w.grad is None


def test_bad_use_is_named_and_changes_nothing():
    w, x, y, _ = regression(50, 3)
    w.data.fill_(1)

    def loss(x, y):
        return mse_loss(x @ w, y)

    for params, function, data, cause in [
        ([w], lambda x, y: loss(x, y) * len(x), (x, y), "not a sum"),
        ([w], lambda x, y: loss(nn.functional.dropout(x), y), (x, y), "dropout"),
        ([w], lambda x, y: x @ w - y, (x, y), "one element"),
        ([w], loss, (x, y[1:]), "one length"),
        ([w], loss, (x[:0], y[:0]), "at least 1"),
        ([w], loss, [x, y], "tuple of tensors"),
        ([w], loss, DataLoader(TensorDataset(x, y)), "Dataset"),
        (w, loss, (x, y), "none of params"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            minimize_sum(params, function, data)
    assert w.tolist() == [1, 1, 1]


def test_a_nan_in_the_data_is_named():
    w, x, y, _ = regression(3000, 3)
    y[5] = torch.nan
    with pytest.raises(ValueError, match="not finite"):
        minimize_sum([w], lambda x, y: mse_loss(x @ w, y), (x, y))


def test_features_too_rare_for_a_small_hessian_batch():
    torch.manual_seed(0)
    groups = torch.cat([torch.randint(10, (8000,)), torch.arange(10, 40).repeat(2)])
    y, w = torch.randn(len(groups)).double(), torch.zeros(40).double().requires_grad_()
    assert minimize_sum([w], lambda i, y: mse_loss(w[i], y), (groups, y), maxiter=150).success
    means = [y[groups == group].mean().item() for group in range(40)]
    assert w.tolist() == pytest.approx(means, abs=1e-2)
