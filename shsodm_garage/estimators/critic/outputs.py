"""A policy's outputs on N states, as the step through a critic needs them.

The outputs (N, D) are a Gaussian's means, or the log-probabilities of every discrete action.
"""

from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, Normal

from shsodm_garage.estimators.critic.actions import Box, Choices
from shsodm_garage.estimators.jacobians import (
    AutogradJacobian,
    Jacobian,
    TanhMLPJacobian,
    trainable,
)
from shsodm_garage.policies.anatomy import dissect

MASKED = -80.0  # Stands in for log 0, which would turn sums into NaN.


def linearise(
    policy: nn.Module, states: Tensor, actions: Box | Choices
) -> tuple[Jacobian, Tensor | None]:
    """The Jacobian of the policy's outputs, and its σ if it is a Gaussian."""
    anatomy = dissect(policy)
    if anatomy and isinstance(anatomy.log_std, Tensor) and _all_learn(anatomy.layers):
        inputs = anatomy.normaliser(states) if anatomy.normaliser else states
        jacobian = TanhMLPJacobian(anatomy.tensors()[:-1], inputs)
        return jacobian, anatomy.log_std.detach().exp().expand_as(jacobian.outputs)
    distribution = policy(states)[0]
    if isinstance(actions, Choices):
        log_probs = _log_probs(distribution, actions).clamp(min=MASKED)
        return AutogradJacobian(log_probs, trainable(policy)), None
    mean, std = mean_and_std(distribution)
    return AutogradJacobian(mean, trainable(policy)), std.detach()


def _log_probs(distribution: Distribution, actions: Choices) -> Tensor:
    if type(distribution) is Categorical and distribution.param_shape[-1] == actions.size:
        return distribution.logits
    is_binary = isinstance(getattr(distribution, "base_dist", None), Bernoulli)
    every = actions.all[:, None]
    return distribution.log_prob(every.to(distribution.mean) if is_binary else every).T


def _all_learn(layers: list[nn.Linear]) -> bool:
    return all(p.requires_grad for layer in layers for p in layer.parameters())


def mean_and_std(distribution: Distribution) -> tuple[Tensor, Tensor]:
    """Each of shape (N, A)."""
    normal = distribution.base_dist if isinstance(distribution, Independent) else distribution
    if type(normal) is not Normal:
        raise TypeError(
            "the step through a critic needs a Normal distribution over continuous actions, "
            f"not {type(normal).__name__}"
        )
    return normal.loc.reshape(len(normal.loc), -1), normal.scale.reshape(len(normal.loc), -1)
