"""What every estimator gives a step rule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor, nn

from shsodm_garage.estimators.jacobians import trainable
from shsodm_garage.optim import Operator, read, write
from shsodm_garage.policies.copying import copy_of


class Outcome(NamedTuple):
    """What a step does on the estimator's own sample. Both are NaN if it ruins the policy."""

    kl: float  # The mean KL divergence from the present policy.
    gain: float  # The fall in the surrogate loss, whose gradient is the model's.


@dataclass(frozen=True)
class Model:
    """The local model gᵀd + ½dᵀHd of the loss −J. A vector has an entry for each parameter.

    Attributes:
        gradient: g.
        hvp: v ↦ Hv.
        fvp: v ↦ Fv, for the Fisher matrix F, with no damping.
        measure: Tries a step on a copy of the policy, and gives its `kl` and its `gain`.
        policy: The policy at which all this was estimated. Do not change it.
        observations: The states that g was averaged over, as the policy takes them.
    """

    gradient: Tensor
    hvp: Operator
    fvp: Operator
    measure: Callable[[Tensor], Outcome]
    policy: nn.Module
    observations: Tensor

    @property
    def parameters(self) -> list[Tensor]:
        """The tensors that a vector runs over, in its order."""
        return trainable(self.policy)


class Trials:
    """Steps are tried on a copy, so that a rejected one never touches the policy or its graphs."""

    def __init__(self, policy: nn.Module) -> None:
        self._policy = policy

    def after(self, step: Tensor) -> nn.Module:
        """The policy after this step, until the next call."""
        write(trainable(self._copy), read(trainable(self._policy)) + step)
        return self._copy

    @cached_property
    def _copy(self) -> nn.Module:
        return copy_of(self._policy)
