"""The policies that garage lacks."""

from shsodm_garage.policies.base import TorchPolicy, likeliest_action
from shsodm_garage.policies.mlp import (
    CategoricalMLPPolicy,
    DiagonalGaussianMLPPolicy,
    MultiCategoricalMLPPolicy,
    SquashedGaussianMLPPolicy,
    TwoHeadedGaussianMLPPolicy,
)
from shsodm_garage.policies.normaliser import ObservationNormaliser

__all__ = [
    "CategoricalMLPPolicy",
    "DiagonalGaussianMLPPolicy",
    "MultiCategoricalMLPPolicy",
    "ObservationNormaliser",
    "SquashedGaussianMLPPolicy",
    "TorchPolicy",
    "TwoHeadedGaussianMLPPolicy",
    "likeliest_action",
]
