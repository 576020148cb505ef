import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

from shsodm_garage.optim import minimize
from tests.optim.test_optimizer import rosenbrock

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
SIZES = pytest.mark.parametrize("size", [4, 30])  # The whole Hessian, and conjugate gradients.


def through_scipy(fun=rosen, x0=(-1.2, 1.0, 0.5), **options):
    return scipy.optimize.minimize(fun, x0, method=minimize, **options)


@SIZES
@pytest.mark.parametrize(("dtype", "unit"), [(torch.float32, 1e-15), (torch.float64, 1e15)])
def test_the_unit_of_the_loss_does_not_matter(size, dtype, unit):
    start = torch.zeros(2, size // 2, dtype=dtype)
    result = minimize(lambda x: unit * rosenbrock(x.ravel()), start)
    assert result.success
    assert result.nit < 100
    assert not start.any()
    torch.testing.assert_close(result.x, start + 1, atol=1e-4, rtol=0)


@DTYPES
@SIZES
def test_leaves_a_saddle_that_the_gradient_never_sees(size, dtype):
    weights, start = torch.logspace(0, 2, size - 1, dtype=dtype), torch.ones(size, dtype=dtype)
    start[0] = 0
    result = minimize(lambda x: weights @ x[1:] ** 2 + 0.01 * (x[0] ** 2 - 1) ** 2, start)
    assert result.success
    assert result.x[0].abs().item() == pytest.approx(1, abs=1e-3)


def test_variables_in_very_different_units():
    def brown(x):
        return (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2

    def powell(x):
        return (1e4 * x[0] * x[1] - 1) ** 2 + ((-x).exp().sum() - 1.0001) ** 2

    assert minimize(brown, torch.ones(2).double()).x.tolist() == pytest.approx([1e6, 2e-6], 1e-9, 0)
    assert minimize(powell, torch.arange(2)).fun < 1e-25


def test_follows_a_narrow_curved_valley():
    t, truth = torch.linspace(7, 12, 30).double(), torch.tensor([-2500, 46, 0.93]).double()

    def curve(b):
        return b[0] * (b[1] + t) ** (-1 / b[2])

    start = torch.tensor([-2200, 45, 0.9]).double()
    result = minimize(lambda b: (curve(b) - curve(truth)).square().sum(), start, maxiter=120)
    torch.testing.assert_close(result.x, truth, rtol=1e-6, atol=0)


@DTYPES
@SIZES
def test_precision_ends_a_run_and_rounding_does_not_move_a_redundant_variable(size, dtype):
    start = torch.ones(size, dtype=dtype)
    result = minimize(lambda x: (x.sum() - 0.1) ** 2 + (x.sum() - 0.7) ** 2 + 1, start, gtol=0)
    assert result.success
    assert result.nit < 30
    assert result.x.tolist() == pytest.approx([0.4 / size] * size, abs=0.01)


def test_the_gradient_goes_on_falling_when_the_loss_is_flat():
    result = minimize(lambda x: 1e12 + rosenbrock(x), torch.full((30,), 0.9).double(), gtol=1e-9)
    assert result.reason == "converged"
    assert np.linalg.norm(rosen_der(result.x.numpy())) <= 1e-9


@SIZES
def test_what_cannot_be_solved_is_no_success(size):
    start = torch.linspace(1, 2, size)
    assert minimize(lambda x: -x @ x, start).reason == "stalled"
    assert minimize(rosen, np.zeros(size), jac=lambda x: -rosen_der(x)).reason == "stalled"
    short = minimize(rosenbrock, start, maxiter=2)
    assert (short.success, short.status, short.nit) == (False, 1, 2)
    assert short.fun == rosenbrock(short.x).item()


@pytest.mark.parametrize(
    "derivatives",
    [
        {},
        {"jac": "3-point"},
        {"jac": rosen_der},
        {"jac": rosen_der, "hess": "2-point"},
        {"jac": rosen_der, "hess": rosen_hess},
        {"jac": rosen_der, "hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
        {"hessp": rosen_hess_prod},
        {"jac": rosen_der, "hess": scipy.optimize.SR1()},
        {"bounds": [(None, None), (-np.inf, None), (None, np.inf)]},
        {"bounds": scipy.optimize.Bounds()},
        {"fun": lambda x: (rosen(x), rosen_der(x)), "jac": True},
        {"fun": lambda x: (x - 1).square().sum()},
    ],
)
def test_as_a_scipy_method(derivatives):
    result = through_scipy(**derivatives)
    assert (result.success, result.status, type(result.x)) == (True, 0, np.ndarray)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_arguments_and_counts():
    calls = dict.fromkeys(["nfev", "njev", "nhev"], 0)

    def counted(name, function):
        def call(x, *rest):
            calls[name] += 1
            x -= rest[-1]  # In place, which must do no harm.
            return function(x, *rest[:-1])

        return call

    fun, jac, hessp = map(counted, calls, [rosen, rosen_der, rosen_hess_prod])
    result = through_scipy(fun, np.full(30, 2.0), args=(2.0,), jac=jac, hessp=hessp)
    np.testing.assert_allclose(result.x, 3, atol=1e-5)
    np.testing.assert_allclose(result.jac, rosen_der(result.x - 2))
    assert {name: result[name] for name in calls} == calls
    both = minimize(lambda x, a: (((x - a) ** 2).sum(), 2 * (x - a)), [[0, 1]], 3.0, jac=True)
    np.testing.assert_allclose(both.x, [[3, 3]])


def test_tolerances_and_callbacks():
    points = []
    loose = through_scipy(jac=rosen_der, tol=1e-2, callback=points.append)
    assert [np.linalg.norm(rosen_der(x)) <= 1e-2 for x in points].index(True) == loose.nit - 1
    assert through_scipy(jac=rosen_der, tol=1e-2, options={"gtol": 1e-10}).nit > loose.nit

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    stopped = through_scipy(jac=rosen_der, callback=stop)
    assert (stopped.success, stopped.status) == (False, 99)
    np.testing.assert_array_equal(stopped.x, next(x for x in points if rosen(x) < 1))
    with pytest.warns(scipy.optimize.OptimizeWarning, match="xatol"):
        through_scipy(options={"xatol": 1, "maxiter": 0})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": [(0, 1)] * 3}, "bounds"),
        ({"constraints": {"type": "eq", "fun": sum}}, "constraints"),
        ({"constraints": [scipy.optimize.LinearConstraint(np.ones(3), 0, 1)]}, "constraints"),
        ({"hess": np.eye(3)}, "hess must be"),
        ({"bounds": scipy.optimize.Bounds(-np.inf, [np.inf, np.inf, 5])}, "bounds"),
        ({"jac": lambda x: x[:2]}, "jac gave 2 numbers"),
        ({"hess": lambda x: np.eye(2)}, "hess returned shape"),
        ({"fun": lambda x: x}, "one real number"),
        ({"x0": [np.nan]}, "x0 is not finite"),
        ({"tol": -1}, "tol"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        through_scipy(**options)


def test_bad_functions_of_tensors_are_named():
    with pytest.raises(ValueError, match="detached"):
        minimize(lambda x: x.detach().sum(), torch.ones(2))
    with pytest.raises(AttributeError, match="ndarray"):
        minimize(lambda x: x.no_such_method(), [1.0])
