"""A policy's outputs on N states, as the step through a critic needs them."""

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, Normal

from shsodm_garage.estimators.critic.actions import Box, Choices
from shsodm_garage.policies.mlp import Squashed

MASKED = -80.0  # Stands in for log 0, which would turn sums into NaN.


def policy_outputs(policy: nn.Module, states: Tensor, actions: Box | Choices) -> Tensor:
    """A Gaussian's means and then log σs (N, 2A), or each discrete action's log-probability."""
    distribution = policy(states)[0]
    if isinstance(actions, Choices):
        return _log_probs(distribution, actions).clamp(min=MASKED)
    normal = distribution.base_dist if isinstance(distribution, Squashed) else distribution
    normal = normal.base_dist if isinstance(normal, Independent) else normal
    if type(normal) is not Normal:
        raise TypeError(
            "the step through a critic needs a Normal distribution over continuous actions, "
            f"not {type(normal).__name__}"
        )
    return torch.cat([x.reshape(len(states), -1) for x in (normal.loc, normal.scale.log())], 1)


def _log_probs(distribution: Distribution, actions: Choices) -> Tensor:
    if type(distribution) is Categorical and distribution.param_shape[-1] == actions.size:
        return distribution.logits
    is_binary = isinstance(getattr(distribution, "base_dist", None), Bernoulli)
    every = actions.all[:, None]
    return distribution.log_prob(every.to(distribution.mean) if is_binary else every).T
