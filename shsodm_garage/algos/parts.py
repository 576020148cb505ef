"""Checks on the policy, baseline and sampler that an algorithm is given."""

import copy
import warnings
from typing import Any

import torch
from garage import EnvSpec
from garage.sampler import MultiprocessingSampler
from torch.distributions import Distribution, kl_divergence


@torch.no_grad()
def check_policy(policy: Any, env_spec: EnvSpec) -> None:
    name, like = type(policy).__name__, next(policy.parameters())
    output = copy.deepcopy(policy)(like.new_zeros(2, int(env_spec.observation_space.flat_dim)))
    distribution = output[0]
    if not isinstance(distribution, Distribution):
        raise TypeError(f"the policy must be stochastic, and {name} gives no distribution")
    try:
        kl_divergence(distribution, distribution)
    except NotImplementedError:
        raise TypeError(f"torch has no KL divergence for {name}'s distribution") from None
    if distribution.batch_shape != (2,):
        raise TypeError(f"{name} must give one distribution a step: wrap it in Independent")
    if hasattr(env_spec.action_space, "n") and distribution.event_shape:
        raise TypeError(f"{name} cannot choose Discrete actions: use CategoricalMLPPolicy")


def check_baseline(baseline: Any) -> None:
    if not (hasattr(baseline, "fit") and hasattr(baseline, "predict")):
        raise TypeError(
            "baseline must have fit and predict, as LinearFeatureBaseline and MLPBaseline do; "
            f"{type(baseline).__name__} does not"
        )


def check_sampler(sampler: Any) -> None:
    if isinstance(sampler, MultiprocessingSampler) and sampler._factory._seed is None:
        message = "pass seed= to MultiprocessingSampler, or its workers all draw the same episodes"
        warnings.warn(message, stacklevel=2)
