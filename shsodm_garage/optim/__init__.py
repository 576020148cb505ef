"""Vectors and Hessian-vector products in, a step out. Knows nothing of RL or garage."""

from shsodm_garage.checks import NotFiniteError
from shsodm_garage.optim.adaptive.stopping import Status
from shsodm_garage.optim.autograd import custom_functions, flatten, pull_back, read, write
from shsodm_garage.optim.minimization import minimize
from shsodm_garage.optim.optimizer import HSODM, VRHSODM
from shsodm_garage.optim.recursion import BatchSchedule, Derivatives, RecursiveEstimate
from shsodm_garage.optim.steps.cubic import CubicStep, cubic_step, takes_cauchy_step
from shsodm_garage.optim.steps.homogeneous import HomogeneousStep, homogeneous_step
from shsodm_garage.optim.steps.lanczos import Basis, metric_basis
from shsodm_garage.optim.steps.search import Rule
from shsodm_garage.optim.sums import minimize_sum
from shsodm_garage.optim.vectors import Operator

__all__ = [
    "HSODM",
    "VRHSODM",
    "Basis",
    "BatchSchedule",
    "CubicStep",
    "Derivatives",
    "HomogeneousStep",
    "NotFiniteError",
    "Operator",
    "RecursiveEstimate",
    "Rule",
    "Status",
    "cubic_step",
    "custom_functions",
    "flatten",
    "homogeneous_step",
    "metric_basis",
    "minimize",
    "minimize_sum",
    "pull_back",
    "read",
    "takes_cauchy_step",
    "write",
]
