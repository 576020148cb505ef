"""Many copies of a task in, episodes out: a batched garage Sampler."""

from shsodm_garage.sampling.sampler import BatchedSampler, Learner
from shsodm_garage.sampling.workers import WorkerError

__all__ = ["BatchedSampler", "Learner", "WorkerError"]
