"""What `minimize` says of its result, in any units and at any precision."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

from shsodm_garage.optim import HSODM, minimize
from tests.optim.test_optimizer import rosenbrock
from tests.optim.test_torch_habits import finish, zeros

SIZES = pytest.mark.parametrize("size", [3, 30])


def in_units(unit, origin, size, given):
    """Rosenbrock's function of (x − origin) / unit, and the map back from x."""
    unit, origin = np.resize(unit, size), np.resize(origin, size)

    def back(x):
        return (x - origin) / unit

    derivatives = {
        "jac": lambda x: rosen_der(back(x)) / unit,
        "hessp": lambda x, v: rosen_hess_prod(back(x), v / unit) / unit,
    }
    return back, {"fun": lambda x: rosen(back(x)), "x0": origin + 0.0} | {
        name: derivatives[name] for name in given
    }


@pytest.mark.parametrize(
    ("size", "given"), [(3, []), (3, ["jac"]), (30, ["jac"]), (30, ["jac", "hessp"])]
)
@pytest.mark.parametrize(
    ("unit", "origin"),
    [(1e-9, 0), (1e9, 0), (1, 1e8), ([1e-6, 1e6], [1e-6, 1e6]), (1, [1e8, 1e-14, 0])],
    ids=str,
)
def test_any_unit_and_origin(unit, origin, size, given):
    back, problem = in_units(unit, origin, size, given)
    result = minimize(**problem, maxiter=400)
    assert result.success, (result.reason, result.fun)
    np.testing.assert_allclose(back(result.x), 1, atol=1e-3)


@pytest.mark.parametrize(("size", "jac"), [(3, False), (3, True), (30, True)])
@pytest.mark.parametrize("penalty", [0.0, 1e-3])
def test_a_float32_model_behind_float64_numbers(size, jac, penalty):
    def fun(x):
        single = torch.tensor(x, dtype=torch.float32, requires_grad=True)
        loss = rosenbrock(single) + 1
        value = loss.item() + penalty * (x - 1) @ (x - 1)  # With it, no value is a float32.
        slope = torch.autograd.grad(loss, single)[0].numpy() + 2 * penalty * (x - 1)
        return (value, slope) if jac else value

    result = minimize(fun, np.full(size, 0.3), jac=jac, maxiter=300)
    assert result.success, (result.reason, result.fun)
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


@SIZES
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x.cosh() - 1).sum(),
        lambda x: (x**4).sum(),
        lambda x: rosenbrock(x + 1),
        lambda x: ((x + 1) ** 4 - 4 * (x + 1) + 3).sum(),
        lambda x: x @ x * (2 + torch.atan2(x[0], x[1]).sin()),  # No derivative at the minimum.
    ],
)
def test_a_loss_that_tends_to_0_succeeds_and_does_so_again_from_there(fun, size):
    first = minimize(fun, torch.linspace(0.2, 0.5, size).double(), maxiter=200)
    assert first.success
    assert first.fun < 1e-7
    again = minimize(fun, first.x, maxiter=200)
    assert again.success
    assert again.fun <= first.fun


@SIZES
@pytest.mark.parametrize("origin", [0.0, 1e8])
@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_a_wrong_gradient_is_no_success_and_no_worse_than_the_start(size, origin, offset):
    result = minimize(
        lambda x: offset + rosen(x - origin),
        np.full(size, origin),
        jac=lambda x: -rosen_der(x - origin),
        maxiter=100,
    )
    assert not result.success
    assert result.fun <= offset + size - 1


@SIZES
def test_a_pole_is_no_minimum(size):
    # Newton's step is within a few roundings of x, and the gradient is 1e15.
    start = 1 + 2.0**-50 * torch.ones(size).double()
    assert not minimize(lambda x: (x - 1).abs().log().sum(), start, maxiter=50).success


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("groups", [3, 30])
def test_a_redundant_variable_is_no_failure(groups, seed):
    """One-hot columns sum to the bias's, and in float32 g has rounding along that direction."""
    torch.manual_seed(seed)
    rows = torch.randint(groups, (1024,))
    inputs = torch.cat([torch.eye(groups)[rows], torch.ones(1024, 1)], 1)
    y = rows + torch.randn(1024)
    result = minimize(lambda w: (inputs @ w - y).square().mean(), torch.zeros(groups + 1), gtol=0)
    assert result.success
    means = [y[rows == group].mean().item() for group in range(groups)]
    assert (result.x[:-1] + result.x[-1]).tolist() == pytest.approx(means, abs=1e-3)


def test_noise_is_no_success():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: rosen(x) + 0.05 * rng.normal(), [-1.2, 1], jac=rosen_der)
    assert result.reason == "stalled"


@SIZES
def test_a_saddle_in_a_large_unit_is_left(size):
    start = torch.ones(size).double()
    start[0] = 0
    result = minimize(lambda x: x[1:] @ x[1:] + ((x[0] / 1e6) ** 2 - 1) ** 2, start)
    assert result.x[0].abs().item() == pytest.approx(1e6, rel=1e-3)


def test_bad_scaling_costs_a_large_problem_little():
    def broyden(z):
        wide = torch.nn.functional.pad(z, (1, 1))
        return ((3 - 2 * z) * z - wide[:-2] - 2 * wide[2:] + 1).square().sum()

    units = torch.logspace(0, -6, 200).double()
    result = minimize(lambda x: broyden(x / units), -units, maxiter=150)
    assert result.success
    assert result.fun < 1e-12
    assert result.nhev < 1000


@pytest.mark.parametrize("jac", [None, lambda x: [100 - 1 / x[0], 2 * (x[1] - 50)]])
def test_a_trial_point_that_raises_is_outside_the_domain(jac):
    result = minimize(lambda x: 100 * x[0] - math.log(x[0]) + (x[1] - 50) ** 2, [3, 1], jac=jac)
    assert result.success
    assert result.x == pytest.approx([0.01, 50], rel=1e-5)


def test_an_error_that_no_point_escapes_is_raised():
    budget = iter(range(3))

    def fun(x):
        if next(budget, None) is None:
            raise RuntimeError("out of budget")
        return rosen(x)

    with pytest.raises(RuntimeError, match="out of budget"):
        minimize(fun, [-1.2, 1], jac=rosen_der, hessp=rosen_hess_prod)


def test_a_start_outside_the_domain_is_a_failure_that_basinhopping_survives():
    result = minimize(lambda x: x.log().sum(), -torch.ones(2))
    assert (result.success, result.reason, result.x.tolist()) == (False, "not finite", [-1, -1])
    options = {"minimizer_kwargs": {"method": minimize}, "take_step": lambda x: x - 1}
    with np.errstate(invalid="ignore"):
        best = scipy.optimize.basinhopping(lambda x: x[0] * np.log(x[0]), [0.5], 1, **options)
    assert best.fun == pytest.approx(-1 / math.e)


class Outside(torch.autograd.Function):
    """Rosenbrock's function in NumPy, whose gradient autograd cannot differentiate."""

    @staticmethod
    def forward(context, x):
        context.slope = x.new_tensor(rosen_der(x.detach().numpy()))
        return x.new_tensor(rosen(x.detach().numpy()))

    @staticmethod
    def backward(context, weight):
        return weight * context.slope


@SIZES
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x - 2).square().sum() + x.norm() ** 2,
        lambda x: (x - 1).square().sum() + Outside.apply(x) ** 2 / 10 + Outside.apply(x),
        lambda x: torch.cdist(x[None], torch.ones_like(x)[None]).square().sum(),
    ],
)
def test_differences_stand_in_for_a_missing_second_derivative(fun, size):
    x = zeros(size)
    assert minimize(fun, x, maxiter=150).x.tolist() == pytest.approx([1] * size, abs=1e-4)
    finish(HSODM([x]), lambda: fun(x))
    assert x.tolist() == pytest.approx([1] * size, abs=1e-4)


def test_a_custom_function_that_has_a_second_derivative_keeps_it():
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x**3

        @staticmethod
        def backward(context, weight):
            return 3 * weight * context.saved_tensors[0] ** 2

    start = torch.ones(3).double()
    own, plain = (
        minimize(lambda x, f=f: rosenbrock(f(x) / 2), start) for f in (Cube.apply, lambda x: x**3)
    )
    assert own.x.tolist() == pytest.approx([2 ** (1 / 3)] * 3)
    assert own.nhev >= 0.8 * plain.nhev


@SIZES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("floor", [torch.neg, lambda u: -u.square().log1p()])
@pytest.mark.parametrize("power", [2, 4])
def test_a_valley_with_no_end_is_no_success(size, dtype, floor, power):
    torch.manual_seed(0)
    axes = torch.linalg.qr(torch.randn(size, size, dtype=dtype)).Q

    def valley(x):
        along, across = axes[0] @ x, axes[1:] @ x
        return floor(along) + (across.square() + across**power).sum()

    assert not minimize(valley, torch.ones(size, dtype=dtype), maxiter=100).success
