"""Vectors and Hessian-vector products in, a step out. Knows nothing of RL or garage."""

from shsodm_garage.optim.checks import NotFiniteError
from shsodm_garage.optim.cubic import CubicStep, cubic_step
from shsodm_garage.optim.homogeneous import HomogeneousStep, homogeneous_step
from shsodm_garage.optim.lanczos import Basis, Operator, metric_basis
from shsodm_garage.optim.minimization import minimize
from shsodm_garage.optim.optimizer import HSODM, VRHSODM
from shsodm_garage.optim.recursion import BatchSchedule, RecursiveEstimate
from shsodm_garage.optim.stopping import Status

__all__ = [
    "HSODM",
    "VRHSODM",
    "Basis",
    "BatchSchedule",
    "CubicStep",
    "HomogeneousStep",
    "NotFiniteError",
    "Operator",
    "RecursiveEstimate",
    "Status",
    "cubic_step",
    "homogeneous_step",
    "metric_basis",
    "minimize",
]
