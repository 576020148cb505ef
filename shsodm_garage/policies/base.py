"""How observations reach a policy, and how its likeliest action is read."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, Independent

from shsodm_garage.policies.normaliser import normalisers

_TAKES_FLOAT64: WeakKeyDictionary[nn.Module, bool] = WeakKeyDictionary()


class TorchPolicy(StochasticPolicy):
    """garage's `StochasticPolicy`, without its cast to float32 on garage's global device."""

    def get_action(self, observation: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        if not _is_flat(observation):
            observation = self._env_spec.observation_space.flatten(observation)
        return super().get_action(torch.as_tensor(observation))

    def get_actions(self, observations: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        if not _is_flat(observations[0]):
            observations = self._env_spec.observation_space.flatten_n(observations)
        if not isinstance(observations, np.ndarray | Tensor):
            observations = torch.stack([torch.as_tensor(row) for row in observations])
        return super().get_actions(as_input(self, observations))


def _is_flat(observation: Any) -> bool:
    """Whether garage would pass this on without the space's `flatten`."""
    is_vector = isinstance(observation, np.ndarray) and observation.ndim <= 1
    return is_vector or isinstance(observation, Tensor)


def as_input(policy: nn.Module, observations: np.ndarray | Tensor) -> Tensor:
    """N observations as rows (N, O), on the policy's device and in its precision.

    Float64 ones stay so if a normaliser in the policy will round them, after it has centred them.
    """
    rows = torch.as_tensor(observations).reshape(len(observations), -1)
    like = next((p for p in policy.parameters() if p.is_floating_point()), torch.empty(0))
    rows = rows.to(like.device)
    if rows.dtype == torch.float64 != like.dtype and _takes_float64(policy, rows[:2], like.dtype):
        return rows
    return rows.to(like.dtype)


def _takes_float64(policy: nn.Module, rows: Tensor, dtype: torch.dtype) -> bool:
    if not normalisers(policy):
        return False
    if policy not in _TAKES_FLOAT64:
        # Only a trial shows whether `forward` also uses observations that bypass the normaliser.
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            try:
                distribution = policy(rows)[0]
                _TAKES_FLOAT64[policy] = distribution.log_prob(distribution.sample()).dtype == dtype
            except (RuntimeError, ValueError):
                if rows.isfinite().all():
                    _TAKES_FLOAT64[policy] = False
    return _TAKES_FLOAT64.get(policy, False)


@torch.no_grad()
def update_normalisers(policy: nn.Module, observations: Tensor) -> None:
    """Update each of the policy's normalisers by what reaches it from these observations (N, O)."""
    pending = normalisers(policy)

    def take_in(normaliser: Any, inputs: tuple[Tensor, ...]) -> None:
        if normaliser in pending:
            pending.remove(normaliser)
            normaliser.update(inputs[0].reshape(-1, len(normaliser.mean)))
        if not pending:
            raise _NoMoreNormalisers

    if hooks := [n.register_forward_pre_hook(take_in) for n in pending]:
        try:
            policy(observations)
        except _NoMoreNormalisers:
            pass
        finally:
            for hook in hooks:
                hook.remove()
    for normaliser in pending:  # `forward` may read the statistics without calling it.
        if len(normaliser.mean) == observations.shape[1]:
            normaliser.update(observations)


class _NoMoreNormalisers(Exception):
    """Spares the rest of a forward pass."""


def likeliest_action(distribution: Distribution) -> Tensor:
    """The deterministic action: a Gaussian's mean, or the likeliest choice in each discrete part.

    A distribution that has no mode gives its mean. This can be traced, as for export to ONNX.
    """
    if isinstance(distribution, Independent):
        return likeliest_action(distribution.base_dist)
    if isinstance(distribution, Categorical):
        return distribution.logits.argmax(-1)
    if isinstance(distribution, Bernoulli):  # Whose mode is NaN at a tie.
        return (distribution.logits > 0).to(distribution.logits.dtype)
    try:
        return distribution.mode
    except NotImplementedError:
        return distribution.mean
