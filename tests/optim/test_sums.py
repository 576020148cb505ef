import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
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


def stop(x):
    raise StopIteration


@pytest.mark.parametrize("chunk", [700, 5000])
@pytest.mark.parametrize("ending", [{"maxiter": 0}, {"maxiter": 1}, {"callback": stop}])
def test_a_run_that_is_cut_short_reports_the_loss_on_all_the_data(ending, chunk):
    w, x, y, _ = regression(3000, 3)
    result = minimize_sum([w], lambda x, y: mse_loss(x @ w, y), (x, y), chunk=chunk, **ending)
    errors = x @ w.detach() - y
    assert not result.success
    assert result.fun == pytest.approx(errors.square().mean().item(), rel=1e-12)
    torch.testing.assert_close(result.jac, 2 * errors @ x / len(x))


def rare_class(seed, is_sorted):
    """At 0 every sample has the same loss, so no test at the start can tell what a mean is over."""
    torch.manual_seed(seed)
    x = torch.cat([torch.randn(3000, 2), torch.ones(3000, 1)], 1)
    y = (x[:, 0] - 3.5).sigmoid().bernoulli().long()
    rows = y.argsort() if is_sorted else slice(None)
    return torch.zeros(3, 2, requires_grad=True), x[rows], y[rows]


WEIGHTS = torch.tensor([1.0, 20.0])


@pytest.mark.parametrize("maxiter", [2, 40])
@pytest.mark.parametrize("is_sorted", [True, False])
def test_class_weights_are_refused_where_chunks_would_change_the_loss(is_sorted, maxiter):
    w, *data = rare_class(0, is_sorted)

    def loss(x, y):
        return cross_entropy(x @ w, y, WEIGHTS)

    with pytest.raises(ValueError, match="class weights"):
        minimize_sum([w], loss, tuple(data), chunk=1000, maxiter=maxiter)
    assert not w.any()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("reduction", "chunk"), [("mean", 3000), ("none", 1000)])
def test_class_weights_are_solved_in_one_chunk_or_as_the_refusal_advises(reduction, chunk, seed):
    w, x, y = rare_class(seed, is_sorted=True)

    def loss(x, y):
        return cross_entropy(x @ w, y, WEIGHTS, reduction=reduction).mean()

    result = minimize_sum([w], loss, (x, y), chunk=chunk)
    assert result.success
    assert result.fun == pytest.approx(loss(x, y).item(), rel=1e-6)
    assert torch.autograd.grad(loss(x, y), w)[0].norm() < 1e-4


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_loss_that_ends_in_rounding_is_still_a_mean(noise):
    w, x, _, _ = regression(3001, 5, torch.float32)
    y = 1e3 * x.sum(1) + noise * torch.randn(len(x))
    least = torch.linalg.lstsq(x.double(), y.double()).solution
    floor = mse_loss(x.double() @ least, y.double()).item() * noise
    for _ in range(2):  # The second run starts at the minimum.
        result = minimize_sum([w], lambda x, y: mse_loss(x @ w, y) - floor, (x, y), chunk=999)
        assert result.fun == pytest.approx(0, abs=1e-4)


def test_a_success_is_no_higher_than_the_start():
    """The start is in the deeper of two wells, which is there for one sample alone."""
    torch.manual_seed(0)
    centres = torch.randn(40_000).double() / 100 - 2
    depths = torch.zeros(40_000).double()
    depths[5] = 400_000
    w = torch.ones(1).double().requires_grad_()

    def loss(centre, depth):
        return ((w - centre).square() - 2 * depth * (-4 * (w - 1) ** 2).exp()).mean()

    result = minimize_sum([w], loss, (centres, depths))
    assert result.success
    assert result.fun < 9 - 20
    assert w.item() == pytest.approx(0.96, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_redundant_one_hot_columns_are_no_failure(seed):
    torch.manual_seed(seed)
    groups = torch.randint(4, (6000,))
    y = groups + torch.randn(6000)
    model = nn.Linear(4, 1)
    data = torch.eye(4)[groups], y[:, None]
    assert minimize_sum(model.parameters(), lambda x, y: mse_loss(model(x), y), data).success
    means = [y[groups == group].mean().item() for group in range(4)]
    assert model(torch.eye(4))[:, 0].tolist() == pytest.approx(means, abs=1e-3)
