"""Gymnasium as a garage Environment, and a batched garage Sampler."""

import garage  # noqa: F401  Before akro, because garage hides the notice that akro's gym prints.

from shsodm_garage.sampling.environment import GymnasiumEnv
from shsodm_garage.sampling.sampler import BatchedSampler
from shsodm_garage.sampling.workers import WorkerError

__all__ = ["BatchedSampler", "GymnasiumEnv", "WorkerError"]
