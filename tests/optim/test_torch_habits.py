"""What users of torch's own optimisers expect, and the stopping test in a training loop."""

import copy
import gzip
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from shsodm_garage.optim import HSODM, VRHSODM, Status
from tests.optim.test_optimizer import regression, rosenbrock

KINDS = pytest.mark.parametrize("kind", [HSODM, VRHSODM])


def zeros(size=2):
    return nn.Parameter(torch.zeros(size, dtype=torch.float64))


def finish(optimizer, closure):
    for _ in range(150):
        loss = optimizer.step(closure)
        if optimizer.done:
            return loss
    pytest.fail("the stopping test was never met")


@pytest.mark.parametrize("options", [{}, {"c_e": 30.0}, {"tol": 1e-8}, {"radius": 0.1}])
def test_says_when_it_is_done(options):
    x = zeros(3)
    optimizer = HSODM([x], **options)
    finish(optimizer, lambda: rosenbrock(x) + 1e-3 * x.sum())
    assert optimizer.status in (Status.CONVERGED, Status.PRECISION)
    assert torch.autograd.grad(rosenbrock(x), x)[0].tolist() == pytest.approx([-1e-3] * 3)
    optimizer.step(lambda: rosenbrock(x + 1))
    assert optimizer.status == Status.RUNNING


@pytest.mark.parametrize("size", [3, 30])
@pytest.mark.parametrize("options", [{}, {"c_e": 3.0}])
def test_is_not_done_at_a_saddle(size, options):
    x = zeros(size)
    optimizer = HSODM([x], gtol=1e-6, **options)
    assert finish(optimizer, lambda: x[1:] @ x[1:] + (x[0] ** 2 - 1) ** 2) < 1e-10


@pytest.mark.parametrize("size", [3, 30])
def test_the_radius_and_the_cap_on_products_hold(size):
    x = zeros(size)
    optimizer = HSODM([x], radius=0.05, max_steps=3)
    for _ in range(10):
        before = x.detach().clone()
        optimizer.step(lambda: rosenbrock(x))
        assert 0 < (x - before).norm() <= 0.05 * (1 + 1e-9)
        assert optimizer.last_step.hvp_count <= 3


@KINDS
def test_a_held_group_is_left_out_of_the_model(kind):
    free, held = zeros(), zeros()
    optimizer = kind([{"params": [held], "lr": 0}, {"params": [free], "name": "mine"}])
    finish(optimizer, lambda: (free + held - 3).square().sum() + (held - 1).square().sum())
    assert held.tolist() == [0, 0]
    assert free.tolist() == pytest.approx([3, 3])


@pytest.mark.parametrize("c_e", [None, 2.0])
def test_each_groups_rate_multiplies_its_part_of_the_step(c_e):
    whole, a, b = zeros(4), zeros(), zeros()
    HSODM([whole], c_e).step(lambda: rosenbrock(whole))
    optimizer = HSODM([{"params": [a]}, {"params": [b], "lr": 0.1}], c_e, lr=0.5)
    optimizer.step(lambda: rosenbrock(torch.cat([a, b])))
    torch.testing.assert_close(torch.cat([a / 0.5, b / 0.1]), whole)


def test_a_schedule_may_stop_it_and_start_it_again():
    x = zeros()
    optimizer = HSODM([x])
    rates = [0.0] * 2 + [1e-30] * 20 + [1.0] * 30
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: rates[min(k, 51)])
    for rate in rates:
        optimizer.step(lambda: (x - 3).square().sum())
        scheduler.step()
        assert (x.abs().max() > 1e-9) == (rate == 1)
    assert x.tolist() == pytest.approx([3, 3])


def test_a_warm_up_does_not_end_the_run_and_a_decay_does_not_prolong_it():
    x = zeros()
    optimizer = HSODM([x])
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(k, 0.9 * 0.999**k))
    optimizer.register_step_post_hook(lambda *_: scheduler.step())
    finish(optimizer, lambda: (x - 3).cosh().sum() + 0.1 * x.sum())
    assert (x - 3).sinh().tolist() == pytest.approx([-0.1] * 2)


def test_a_loss_may_be_a_bare_infinity_outside_its_domain():
    def loss(x):
        return (x - 0.5).square().sum() ** 0.6 if x.max() < 0.51 else torch.tensor(torch.inf)

    x = zeros(30)
    finish(HSODM([x], gtol=0.1), lambda: loss(x))
    assert x.tolist() == pytest.approx([0.5] * 30, abs=1e-4)


@KINDS
def test_weight_decay_is_ridge_regression(kind):
    torch.manual_seed(0)
    inputs, y, a, b = torch.randn(9, 4).double(), torch.randn(9).double(), zeros(), zeros()
    optimizer = kind([{"params": [a]}, {"params": [b], "weight_decay": 5.0}], weight_decay=0.5)

    def closure():
        return (inputs @ torch.cat([a, b]) - y).square().sum() / 2

    torch.testing.assert_close(finish(optimizer, closure), closure())
    matrix = inputs.T @ inputs + torch.tensor([0.5, 0.5, 5, 5]).diag()
    torch.testing.assert_close(torch.cat([a, b]), torch.linalg.solve(matrix, inputs.T @ y))


@pytest.mark.parametrize("key", ["momentum", "maximize", "betas", "lr", "weight_decay", "gtol"])
def test_an_option_without_a_meaning_is_refused_by_name(key):
    with pytest.raises(ValueError, match=key):
        HSODM([{"params": [zeros()], key: -1}])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.complex64])
def test_other_types_are_refused_by_name(dtype):
    x = torch.ones(2, dtype=dtype, requires_grad=True)
    with pytest.raises(ValueError, match=str(dtype)):
        HSODM([x]).step(lambda: x.abs().sum())


@KINDS
def test_a_closure_that_calls_backward_takes_the_same_steps(kind):
    model, x, y = regression()
    twin, halves = copy.deepcopy(model), [slice(0, 50), slice(50, 100)]
    optimizer, plain = kind(model.parameters()), kind(twin.parameters())

    def accumulate():
        optimizer.zero_grad()
        for rows in halves:
            mse_loss(model(x[rows]), y[rows]).backward()
        return model[0].weight.grad.norm().item()

    for _ in range(4):
        loss = plain.step(lambda: sum(mse_loss(twin(x[rows]), y[rows]) for rows in halves))
        torch.testing.assert_close(optimizer.step(closure=accumulate), loss)
    torch.testing.assert_close(model.state_dict(), twin.state_dict())


def test_clipping_in_the_closure_is_refused():
    x = zeros()

    def closure():
        rosenbrock(x).backward()
        nn.utils.clip_grad_norm_([x], 0.1)

    with pytest.raises(ValueError, match="clipping"):
        HSODM([x]).step(closure)
    assert not x.any()


def test_sparse_gradients():
    table = nn.Embedding(30, 1, sparse=True, dtype=torch.float64)
    before, rows = table.weight.detach().clone(), torch.tensor([1, 4, 4])
    finish(HSODM(table.parameters()), lambda: (table(rows) - 2).cosh().sum())
    torch.testing.assert_close(
        table.weight.detach(), before.index_fill(0, rows, 2), atol=1e-5, rtol=0
    )
    bag = nn.EmbeddingBag(5, 1, sparse=True)
    with pytest.raises(ValueError, match="EmbeddingBag"):
        HSODM(bag.parameters()).step(lambda: bag(rows[None]).square().sum())


@KINDS
@pytest.mark.parametrize("size", [2, 30])
def test_a_state_dict_of_the_first_release_loads(kind, size):
    x = zeros(size)
    state = {"trained": [True], "iteration": 3, "previous": x.detach() + 1}
    state |= {"c_e": 0.16, "loss": 9.0 * size, "model_was_good": True}
    group = {"c_e": None, "radius": 2.0, "max_steps": 200, "tol": None, "period": 4, "params": [0]}
    optimizer = kind([x])
    optimizer.load_state_dict({"state": {0: state}, "param_groups": [group]})
    optimizer.step(lambda: (x - 3).square().sum())
    assert x.norm().item() == pytest.approx(2)
    finish(optimizer, lambda: (x - 3).square().sum())
    assert x.tolist() == pytest.approx([3] * size)


def test_minibatches_of_a_small_model():
    torch.manual_seed(0)
    x, truth, weights = torch.randn(4000, 5).double(), torch.arange(-2.0, 3).double(), zeros(5)
    y, optimizer = x @ truth + torch.randn(4000), HSODM([weights])
    for rows in torch.arange(4000).split(40):
        optimizer.step(lambda rows=rows: mse_loss(x[rows] @ weights, y[rows]))
        assert not optimizer.done
    assert (weights - truth).norm() < 0.3  # One batch's own solution is off by 0.35.


@pytest.mark.parametrize("name", ["HSODM 3", "HSODM 25", "VRHSODM 3"])
def test_a_state_dict_that_version_0_1_0_saved_goes_on(name):
    # Five steps on Rosenbrock's function from 0.
    point, saved = torch.load(Path(__file__).with_name("state-dicts-0.1.0.pt"))[name]
    x = nn.Parameter(point)
    optimizer = (VRHSODM if name.startswith("VR") else HSODM)([x])
    optimizer.load_state_dict(saved)
    optimizer.step(lambda: rosenbrock(x))
    old, new = saved["state"][0], optimizer.state_dict()["state"][0]
    assert (new["iteration"], new["first_slope"]) == (6, old["first_slope"])
    assert "memory" not in old or new["memory"]["count"] > old["memory"]["count"]
    assert finish(optimizer, lambda: rosenbrock(x)) < 1e-10


@pytest.mark.parametrize("name", ["small", "fixed C_e", "recursive", "large", "rescaled", "idle"])
def test_a_state_dict_that_version_0_2_0_saved_goes_on_as_that_version_did(name):
    with gzip.open(Path(__file__).with_name("state-dicts-0.2.0.pt.gz")) as file:
        saved = torch.load(file)[name]
    x = nn.Parameter(saved["x"])
    optimizer = (VRHSODM if name == "recursive" else HSODM)([x])
    optimizer.load_state_dict(saved["state_dict"])
    for status in saved["statuses"]:
        optimizer.step(lambda: rosenbrock(x / saved["units"]) + x.sum() / 100)
        assert optimizer.status == status
    torch.testing.assert_close(x.detach(), saved["later"], rtol=1e-5, atol=0)
    assert optimizer.state_dict()["state"][0].keys() == saved["state_dict"]["state"][0].keys()


def test_gradients_accumulated_outside_the_closure_are_refused():
    x = zeros()
    optimizer = HSODM([x])
    for _ in range(2):  # A closure need not clear what it left itself.
        optimizer.step(lambda: rosenbrock(x).backward())
    optimizer.zero_grad()
    (x - 10).square().sum().backward()
    with pytest.raises(ValueError, match="accumulation"):
        optimizer.step(lambda: rosenbrock(x).backward())
