"""How much noise the policy keeps. The critic's values alone would always ask for none."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from shsodm_garage.estimators.critic.losses import GaussianLoss
from shsodm_garage.estimators.critic.outputs import MASKED, mean_and_std
from shsodm_garage.estimators.jacobians import AutogradJacobian, trainable
from shsodm_garage.optim import metric_basis, read, write
from shsodm_garage.policies.anatomy import dissect


class Schedule(NamedTuple):
    """A geometric path from `start` to `end` over the first `span` steps of a run."""

    start: float
    end: float
    span: float

    def at(self, count: int) -> float:
        return self.start * (self.end / self.start) ** min(count / self.span, 1)


# σ, in halves of the action's interval. The floor keeps an early policy, to which all noise looks
# dear, from settling for what it has.
CEILING, FLOOR = Schedule(0.5, 0.2, 4e5), Schedule(0.3, 0.05, 1e5)
FLOOR_EPISODE = 200  # For the floor, an episode counts as this many steps at most, on average.
STD_RATE = 0.02  # A round multiplies σ by (budget / cost) to this power.
ENTROPY_SHARE = Schedule(0.6, 0.1, 1e5)  # Of a uniform choice's, for discrete actions.


def std_bounds(steps: int, episodes: int, ceiling_share: float = 1) -> tuple[float, float]:
    """The floor and the ceiling of σ."""
    floor = FLOOR.at(min(steps, FLOOR_EPISODE * episodes))
    ceiling = ceiling_share * CEILING.at(steps)
    return min(floor, ceiling), ceiling


def next_std(
    loss: GaussianLoss, budget: float, unit: Tensor, bounds: tuple[float, float], may_grow: bool
) -> Tensor:
    """Move each dimension's σ a little towards the one at which its noise costs `budget`.

    So where the critic curves sharply the policy grows precise, and elsewhere it explores.
    """
    costs, std = loss.noise_costs, loss.std.log().mean(0).exp()
    ratios = torch.where(costs > 0, budget / costs, math.inf).clamp(0.25, 4)
    # A σ that starts outside the bounds, as a trained policy's may, makes no jump to meet them.
    floor = std.minimum(bounds[0] * unit)
    ceiling = (std / 4**STD_RATE).maximum(bounds[1] * unit)
    return (std * ratios**STD_RATE).clamp(floor, ceiling if may_grow else ceiling.minimum(std))


def set_std(policy: nn.Module, states: Tensor, std: Tensor) -> None:
    """Bring a Gaussian policy's σ to `std` (A,), and leave its mean on `states` as it is."""
    anatomy = dissect(policy)
    if anatomy and isinstance(anatomy.log_std, Tensor):
        log_std = anatomy.log_std
        if log_std.requires_grad:
            log_std.data.copy_(std.log() if len(log_std) == len(std) else std.log().mean())
        return
    # σ may come from anywhere in the policy, so take a Gauss-Newton step on the KL divergence.
    with torch.enable_grad():
        mean, now = mean_and_std(policy(states)[0])
        outputs = torch.cat([mean / now.detach(), math.sqrt(2) * now.log()], 1)
    jacobian, count = AutogradJacobian(outputs, trainable(policy)), len(states)
    gap = math.sqrt(2) * (std / now.detach()).log().clamp(-0.2, 0.2)
    slope = jacobian.pull(torch.cat([torch.zeros_like(gap), gap], 1)) / count
    basis = metric_basis(slope, lambda v: jacobian.pull(jacobian.push(v)) / count + 0.05 * v, 5)
    write(jacobian.parameters, read(jacobian.parameters) + basis.vectors @ slope @ basis.vectors)


def temperature(values: Tensor, log_probs: Tensor, steps: int) -> float:
    """The T at which softmax(Q/T) has, on average, the entropy that the schedule asks for."""
    allowed, share = log_probs > MASKED, ENTROPY_SHARE.at(steps)
    gaps = values - values.masked_fill(~allowed, -math.inf).amax(1, keepdim=True)
    widest, goal = float(-(gaps * allowed).min()), share * float(allowed.sum(1).log().mean())
    gaps = gaps.masked_fill(~allowed, -math.inf)
    low, high = 1e-6 * widest, 10 * widest
    for _ in range(12 if widest else 0):
        middle = math.sqrt(low) * math.sqrt(high)
        entropy = float(torch.special.entr((gaps / middle).softmax(1)).sum(1).mean())
        low, high = (middle, high) if entropy < goal else (low, middle)
    return high
