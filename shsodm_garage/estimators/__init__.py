"""A policy and episodes in; advantages, a gradient, and Hessian and Fisher operators out."""

from shsodm_garage.estimators.advantages import AdvantageEstimator, Batch
from shsodm_garage.estimators.critic import MLPBaseline, NormalisedLinearBaseline
from shsodm_garage.estimators.derivatives import HESSIANS, PolicyDerivatives, likelihood
from shsodm_garage.estimators.variance_reduction import RecursivePolicyEstimate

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
