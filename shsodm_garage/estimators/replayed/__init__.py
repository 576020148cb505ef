"""g, H·v and F·v through an action-value critic that is trained on replayed steps."""

from shsodm_garage.estimators.replayed.critic import CriticDivergedError
from shsodm_garage.estimators.replayed.derivatives import CriticDerivatives
from shsodm_garage.estimators.replayed.estimator import CriticEstimator

__all__ = ["CriticDerivatives", "CriticDivergedError", "CriticEstimator"]
