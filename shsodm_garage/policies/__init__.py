"""The policies that garage lacks."""

from shsodm_garage.policies.mlp import (
    CategoricalMLPPolicy,
    DiagonalGaussianMLPPolicy,
    TwoHeadedGaussianMLPPolicy,
)
from shsodm_garage.policies.normaliser import ObservationNormaliser

__all__ = [
    "CategoricalMLPPolicy",
    "DiagonalGaussianMLPPolicy",
    "ObservationNormaliser",
    "TwoHeadedGaussianMLPPolicy",
]
