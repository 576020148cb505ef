"""torch's parameter groups, as one vector with a learning rate and a weight decay for each part."""

from typing import Any

import torch
from torch import Tensor

from shsodm_garage.checks import check_not_negative
from shsodm_garage.optim.autograd import Closure, checked_loss

ParamGroup = dict[str, Any]
SHARED = ("c_e", "radius", "max_steps", "tol", "gtol")
# Other optimisers' options, which would be ignored here. Any other key is the user's own label.
FOREIGN = (
    *("alpha", "amsgrad", "betas", "centered", "dampening", "decoupled_weight_decay"),
    *("differentiable", "eps", "history_size", "line_search_fn", "lr_decay", "max_eval"),
    *("max_iter", "maximize", "momentum", "nesterov", "rho", "tolerance_change", "tolerance_grad"),
)


def check_group(group: ParamGroup) -> None:
    for key in FOREIGN:
        if group.get(key):
            raise ValueError(f"HSODM has no option {key}")
    check_not_negative(lr=group.get("lr"), weight_decay=group.get("weight_decay"))


class Trained:
    """The parameters that a step moves: those that need a gradient, in groups whose lr is not 0."""

    def __init__(self, groups: list[ParamGroup]) -> None:
        for group in groups:
            check_group(group)
        everything = [(p, group) for group in groups for p in group["params"]]
        if not any(p.requires_grad for p, _ in everything):
            raise ValueError("every parameter is frozen")
        self.mask = [p.requires_grad and bool(group["lr"]) for p, group in everything]
        chosen = [pair for pair, moves in zip(everything, self.mask, strict=True) if moves]
        self.parameters: list[Tensor] = [p for p, _ in chosen]
        self.rates = [float(group["lr"]) for _, group in chosen]
        self._decays = [(p, float(g["weight_decay"])) for p, g in chosen if g["weight_decay"]]
        kinds = {p.dtype for p in self.parameters}
        if kinds and (
            any(k.is_complex for k in kinds) or not kinds & {torch.float32, torch.float64}
        ):
            raise ValueError(f"parameters must be float32 or float64, not {kinds}")
        if any(p.layout != torch.strided for p in self.parameters):
            raise ValueError("a parameter is a sparse tensor, and HSODM needs dense ones")
        if len({p.device for p in self.parameters}) > 1:
            raise ValueError("HSODM needs all its parameters on one device")

    def scaled(self, direction: Tensor) -> Tensor:
        """The step, with each group's part multiplied by its learning rate."""
        if set(self.rates) == {1.0}:
            return direction
        pieces = direction.split([p.numel() for p in self.parameters])
        return torch.cat([rate * piece for rate, piece in zip(self.rates, pieces, strict=True)])

    def penalised(self, closure: Closure, plain: list[Tensor]) -> Closure:
        """The loss with weight decay's ½ λ‖x‖². `plain` collects its values without."""

        def call() -> Tensor:
            # A trial's may be a bare infinity.
            loss = closure() if plain else checked_loss(closure)
            plain.append(loss.detach())
            return sum((decay / 2 * p.square().sum() for p, decay in self._decays), loss)

        return call
