"""A policy and episodes in; advantages, a gradient, and Hessian and Fisher operators out."""

from shsodm_garage.estimators.trajectory.advantages import AdvantageEstimator, Batch
from shsodm_garage.estimators.trajectory.baselines import MLPBaseline, NormalisedLinearBaseline
from shsodm_garage.estimators.trajectory.derivatives import HESSIANS, PolicyDerivatives, likelihood
from shsodm_garage.estimators.trajectory.variance_reduction import RecursivePolicyEstimate

__all__ = [
    "HESSIANS",
    "AdvantageEstimator",
    "Batch",
    "MLPBaseline",
    "NormalisedLinearBaseline",
    "PolicyDerivatives",
    "RecursivePolicyEstimate",
    "likelihood",
]
