import copy
import gc
import io
import subprocess
import sys

import pytest
import scipy.optimize
import torch
from torch import nn
from torch.autograd.functional import hessian, jacobian
from torch.nn.functional import mse_loss

from shsodm_garage.optim import HSODM, VRHSODM, NotFiniteError, pull_back


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def dense_cubic_step(g, matrix, c_e):
    def step(theta):
        return -torch.linalg.solve(matrix + theta * torch.eye(len(g)).double(), g)

    low = max(0, -float(torch.linalg.eigvalsh(matrix)[0])) + 1e-9
    return step(scipy.optimize.brentq(lambda t: t - c_e * float(step(t).norm()), low, 1e4))


def regression(dtype=torch.float64, *extra_layers):
    torch.manual_seed(0)
    x = torch.randn(2048, 3, dtype=dtype)
    y = torch.sin(x @ torch.tensor([[1.0], [-1], [0.5]], dtype=dtype)) + 0.1 * torch.randn(2048, 1)
    model = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), *extra_layers, nn.Linear(8, 1))
    return model.to(dtype), x, y


def test_rosenbrock_100_at_the_defaults():
    x = torch.tensor([-1.2, 1.0] * 50, dtype=torch.float64, requires_grad=True)
    optimizer = HSODM([x])
    for _ in range(500):
        optimizer.step(lambda: rosenbrock(x))
        if jacobian(rosenbrock, x).norm() < 1e-6:
            break
    assert jacobian(rosenbrock, x).norm() < 1e-6
    assert torch.linalg.eigvalsh(hessian(rosenbrock, x))[0] > 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_leaves_an_exact_saddle(dtype):
    x = torch.zeros(50, dtype=dtype, requires_grad=True)
    optimizer = HSODM([x])
    for _ in range(15):
        optimizer.step(lambda: x[1:].square().sum() + (x[0] ** 2 - 1) ** 2)
    assert x[0].abs().item() == pytest.approx(1, abs=1e-5)


def test_fixed_c_e_is_algorithm_3_with_a_separate_hessian_batch():
    def other(x):
        return rosenbrock(x) + x.cos().sum()

    x = torch.tensor([0.3, -0.5, 1.2], dtype=torch.float64, requires_grad=True)
    optimizer, expected = HSODM([x], c_e=30.0), x.detach().clone()
    for _ in range(4):
        before = rosenbrock(expected)
        expected += dense_cubic_step(jacobian(rosenbrock, expected), hessian(other, expected), 30)
        torch.testing.assert_close(optimizer.step(lambda: rosenbrock(x), lambda: other(x)), before)
        torch.testing.assert_close(x.detach(), expected)


def test_variance_reduced_form_is_algorithm_4():
    torch.manual_seed(0)
    x = torch.randn(4, dtype=torch.float64, requires_grad=True)
    optimizer, point, previous = VRHSODM([x], period=3, c_e=5.0), x.detach().clone(), None
    g = matrix = None
    for k, sample in enumerate(torch.randn(7, 6, 4, dtype=torch.float64)):

        def f(z, sample=sample):
            return (sample @ z).cos().mean() + (z**4).sum()

        assert optimizer.restarts_next == (k % 3 == 0)
        if k % 3 == 0:
            g, matrix = jacobian(f, point), hessian(f, point)
        else:
            g = jacobian(f, point) - jacobian(f, previous) + g
            matrix = hessian(f, point) - hessian(f, previous) + matrix
        previous, point = point, point + dense_cubic_step(g, matrix, 5.0)
        optimizer.step(lambda: f(x))
        torch.testing.assert_close(x.detach(), point)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", [HSODM, VRHSODM])
def test_minibatches_reach_the_noise_floor(kind, dtype):
    model, x, y = regression(dtype)
    optimizer = kind(model.parameters(), max_steps=20)
    for _ in range(80):
        rows = torch.randint(len(x), (1024 if getattr(optimizer, "restarts_next", 0) else 64,))
        optimizer.step(lambda rows=rows: mse_loss(model(x[rows]), y[rows]))
    assert mse_loss(model(x), y) < 0.03  # From 0.5; the noise alone is 0.01.


def test_dropout_keeps_its_mask_within_a_step_only():
    model, x, y = regression(torch.float64, nn.Dropout(0.5))
    optimizer, masks = HSODM(model.parameters(), max_steps=5), []
    model[2].register_forward_hook(lambda _, __, output: masks.append(output == 0))
    optimizer.step(lambda: mse_loss(model(x), y))
    assert len(masks) > 1
    assert all(torch.equal(mask, masks[0]) for mask in masks)
    optimizer.step(lambda: mse_loss(model(x), y))
    assert not torch.equal(masks[0], masks[-1])


@pytest.mark.parametrize("kind", [HSODM, VRHSODM])
def test_state_dict_continues_the_run(kind):
    def train(model, optimizer, batches):
        for k in batches:
            optimizer.step(lambda k=k: mse_loss(model(x[k::20]), y[k::20]))

    model, x, y = regression()
    optimizer = kind(model.parameters(), max_steps=8)
    train(model, optimizer, range(5))
    twin, file = copy.deepcopy(model), io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    restored = kind(twin.parameters())
    restored.load_state_dict(torch.load(file, weights_only=True))
    train(model, optimizer, range(5, 9))
    train(twin, restored, range(5, 9))
    torch.testing.assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_frozen_unused_and_linear_parameters():
    frozen = torch.ones(2).double()
    curved, unused, linear = (torch.ones(2).double().requires_grad_() for _ in range(3))
    optimizer = HSODM([{"params": [frozen, curved]}, {"params": [unused, linear]}], c_e=1.0)
    for _ in range(20):
        optimizer.step(lambda: (curved - 3 * frozen).square().sum() + linear.sum())
    assert frozen.tolist() == [1, 1]
    assert unused.tolist() == pytest.approx([1, 1], abs=1e-9)
    assert curved.tolist() == pytest.approx([3, 3])
    start = linear.detach().clone()
    HSODM([linear], c_e=1.0).step(linear.sum)  # H = 0, so d = −g/√(C_e‖g‖).
    torch.testing.assert_close(linear.detach(), start - 2**-0.25)


def test_freezing_between_steps():
    model, x, y = regression()
    optimizer = VRHSODM(model.parameters(), max_steps=4)
    optimizer.step(lambda: mse_loss(model(x), y))
    weight = model[0].requires_grad_(False).weight.clone()
    before = optimizer.step(lambda: mse_loss(model(x), y))
    assert torch.equal(model[0].weight, weight)
    assert mse_loss(model(x), y) < before


def test_steps_outside_the_domain_are_retried():
    x = torch.tensor([0.5], dtype=torch.float64, requires_grad=True)
    optimizer = HSODM([x])
    for _ in range(30):
        optimizer.step(lambda: (100 * x - x.log()).sum())
    assert x.item() == pytest.approx(0.01)


@pytest.mark.parametrize("kind", [HSODM, VRHSODM])
def test_memory_is_flat(kind):
    model, x, y = regression()
    optimizer, counts = kind(model.parameters(), max_steps=3), []
    for _ in range(3):
        for _ in range(10):
            optimizer.step(lambda: mse_loss(model(x), y))
        gc.collect()
        counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    assert max(counts) - min(counts) < 5
    assert all(parameter.grad is None for parameter in model.parameters())


def test_bad_use_is_named_and_changes_nothing():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(NotFiniteError, match="loss"):
        HSODM([x]).step(lambda: x.sum() / 0)
    with pytest.raises(ValueError, match="return the loss"):
        HSODM([x]).step(lambda: None)
    with pytest.raises(ValueError, match="per-group"):
        HSODM([{"params": [x], "c_e": 3.0}])
    assert x.tolist() == [1, 1]


def test_it_imports_no_more_than_it_uses():
    code = (
        "import sys, torch; from shsodm_garage.optim import HSODM; print(*sys.modules);"
        "from shsodm_garage.optim import *; minimize(lambda x: x.cosh().sum(), torch.ones(2));"
        "print(*sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    first, last = (set(line.split()) for line in output.splitlines())
    assert "scipy.optimize" in last - first
    assert not {"garage", "mujoco", "gymnasium", "gym", "sympy"} & last


def test_a_product_holds_its_vector_fixed_even_if_that_is_made_of_the_parameters():
    x = torch.tensor([1.0, 2.0], requires_grad=True)
    gradient = pull_back((x**3).sum(), [x], None, create_graph=True)
    assert pull_back(gradient, [x], 5 * x).tolist() == [30, 120]


def test_in_place_change_is_an_error_as_in_torch():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(RuntimeError, match="modified in place"):
        HSODM([x]).step(lambda: x.sigmoid().mul_(2).sum())


@pytest.mark.parametrize("kind", [HSODM, VRHSODM])
def test_batch_norm_sees_each_batch_once(kind):
    model, x, y = regression(torch.float64, nn.BatchNorm1d(8, momentum=1))
    optimizer = kind(model.parameters(), max_steps=4)
    for _ in range(3):
        mean = model[:2](x).mean(0).detach()
        optimizer.step(lambda: mse_loss(model(x), y))
    assert model[2].num_batches_tracked == 3
    torch.testing.assert_close(model[2].running_mean, mean)


def test_crosses_a_plateau_flatter_than_rounding():
    x = torch.full((3,), -14.0, requires_grad=True)
    optimizer = HSODM([x])
    for _ in range(40):
        loss = optimizer.step(lambda: (x.sigmoid() - 1).square().sum())
    assert loss < 1e-3
