"""A policy's returns on episodes of its own, apart from any training."""

from typing import NamedTuple

import numpy as np
import torch
from garage import Environment
from garage.torch.policies.stochastic_policy import StochasticPolicy

from shsodm_garage.algos.performance import successes
from shsodm_garage.envs.wrappers import task_returns
from shsodm_garage.policies.base import as_input, likeliest_action
from shsodm_garage.sampling import BatchedSampler

# A config's seed lies below this. `evaluate` has the next as many, and the evaluations during
# training have those above, so no two of the three share an episode.
SEEDS = 2**31
COPIES = 16
ROUND_STEPS = 10**6  # The most that are held at once.


class Scores(NamedTuple):
    """Each episode's return, and whether it succeeded if the task says."""

    returns: np.ndarray
    successes: np.ndarray | None


class Likeliest:
    """Takes another policy's likeliest action."""

    def __init__(self, policy: StochasticPolicy) -> None:
        self._policy = policy

    @torch.no_grad()
    def get_actions(self, observations: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """As a garage policy's."""
        distribution = self._policy(as_input(self._policy, observations))[0]
        actions = likeliest_action(distribution).numpy()
        return actions.astype(np.int64) if distribution.support.is_discrete else actions, {}


def score(
    policy: StochasticPolicy,
    env: Environment,
    episodes: int,
    seed: int,
    deterministic: bool,
    n_envs: int,
) -> Scores:
    """The task's own returns, before any wrapper normalises its rewards.

    `n_envs` is the run's. A task that trained in one copy may not allow a second.
    """
    actor = Likeliest(policy) if deterministic else policy
    sampler = BatchedSampler(actor, env, seed=seed, n_envs=1 if n_envs == 1 else COPIES)
    at_once = max(1, ROUND_STEPS // env.spec.max_episode_length)
    returns = []
    outcomes = []
    try:
        for done in range(0, episodes, at_once):
            batch = sampler.obtain_episodes(min(at_once, episodes - done))
            starts = batch.lengths.cumsum() - batch.lengths
            returns.append(task_returns(batch))
            flags = successes(batch)
            outcomes.append(None if flags is None else np.logical_or.reduceat(flags, starts))
    finally:
        sampler.shutdown_worker()
    if all(each is None for each in outcomes):
        return Scores(np.concatenate(returns), None)
    pairs = zip(returns, outcomes, strict=True)
    filled = [np.zeros(len(paid), bool) if each is None else each for paid, each in pairs]
    return Scores(np.concatenate(returns), np.concatenate(filled))
