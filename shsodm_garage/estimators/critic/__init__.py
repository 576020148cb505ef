"""g, H·v and F·v through twin categorical critics, which are fitted to a replay buffer."""

from shsodm_garage.estimators.critic.estimator import CriticEstimator

__all__ = ["CriticEstimator"]
