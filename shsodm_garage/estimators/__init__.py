"""A policy and episodes in; the local model of −J out: g, H·v and F·v."""

from shsodm_garage.estimators.model import Model
from shsodm_garage.estimators.trajectory.advantages import AdvantageEstimator, Batch
from shsodm_garage.estimators.trajectory.baselines import MLPBaseline, NormalisedLinearBaseline
from shsodm_garage.estimators.trajectory.derivatives import HESSIANS, PolicyDerivatives, likelihood
from shsodm_garage.estimators.trajectory.variance_reduction import RecursivePolicyEstimate

__all__ = [
    "HESSIANS",
    "AdvantageEstimator",
    "Batch",
    "MLPBaseline",
    "Model",
    "NormalisedLinearBaseline",
    "PolicyDerivatives",
    "RecursivePolicyEstimate",
    "likelihood",
]
