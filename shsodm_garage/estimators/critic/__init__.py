"""g, H·v and F·v through an action-value critic that is trained on replayed steps."""

from shsodm_garage.estimators.critic.estimator import CriticEstimator
from shsodm_garage.estimators.critic.factors import FactoredFisher
from shsodm_garage.estimators.critic.losses import CriticDerivatives
from shsodm_garage.estimators.critic.values import CriticDivergedError

__all__ = ["CriticDerivatives", "CriticDivergedError", "CriticEstimator", "FactoredFisher"]
