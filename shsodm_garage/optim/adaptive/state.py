"""What an iteration is given: the settings, the loss around a point, and the run so far."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from torch import Tensor

from shsodm_garage.checks import check_count, check_not_negative, check_positive
from shsodm_garage.optim.adaptive.preconditioner import Preconditioner
from shsodm_garage.optim.vectors import Operator

# What a function may raise outside its domain, as a distribution or a factorisation does.
DOMAIN_ERRORS = (ArithmeticError, AssertionError, RuntimeError, ValueError)
SCALING_PERIOD = 100  # The least products between two trials of new units.


@dataclass(frozen=True)
class Settings:
    """The options of `HSODM` that hold for all the parameters together."""

    radius: float | None = None
    max_steps: int | None = 200
    tol: float | None = None
    gtol: float | None = None

    def __post_init__(self) -> None:
        check_positive(radius=self.radius, tol=self.tol)
        check_count(max_steps=self.max_steps)
        check_not_negative(gtol=self.gtol)


@dataclass
class Iterate:
    """A point, and the loss around it."""

    point: Tensor
    loss: float
    gradient: Tensor
    hvp: Operator
    eps: float  # The loss's relative precision.
    loss_at: Callable[[Tensor], float]
    gradient_at: Operator
    is_opaque: Callable[[], bool] = bool  # Whether `hvp` might miss a term in silence.
    is_new: bool = False  # This loss is not the one that the last step lowered, as in minibatches.
    tilt: Tensor | None = None  # What variance reduction has added to this loss's own gradient.
    forcing: float = 0.0  # The residual to walk to, where products are far cheaper than gradients.
    intervals: Tensor | None = None  # Of the differences, if they gave the gradient.

    @property
    def rounding(self) -> float:
        """The least change of the loss that means anything."""
        return 10 * self.eps * abs(self.loss)

    def trial(self, direction: Tensor) -> tuple[float, float]:
        """The loss after a step, and the fall to hold against the model's. NaN off the domain."""
        if not math.isfinite(float(direction.sum())):
            return math.nan, math.nan
        try:
            loss = self.loss_at(self.point + direction)
        except DOMAIN_ERRORS:
            self.loss_at(self.point)  # An error that has nothing to do with the point recurs here.
            loss = math.nan
        return loss, self.loss - loss - (0.0 if self.tilt is None else float(self.tilt @ direction))


@dataclass
class State:
    """All that one iteration leaves to the next."""

    iteration: int = 0
    loss: float | None = None  # After the last step.
    first_loss: float | None = None  # No later point may be higher.
    first_norm: float = math.inf  # ‖x‖ there.
    first_slope: float = 0.0  # The first ‖g‖, which sets the default gtol.
    c_e: float | None = None
    relief: float = 1.0  # The factor that C_e has earned, if the loss stays the same.

    sizes: list[float] | None = None  # The variables' units, in a small problem.
    scale: Tensor | None = None  # Their units in a large one, if any have proved better than 1.
    memory: Preconditioner | None = None  # In those units.
    products: int = 0  # Taken so far.
    next_scaling: int = SCALING_PERIOD  # The products at which new units are next tried.
    by_differences: bool = False  # Autograd's products were found to miss a term.

    best_loss: float | None = None
    best_slope: float = math.inf
    idle: int = 0  # Steps since either of those records.
    flat: bool = False  # The last step changed the loss by no more than rounding,
    held_back: bool = False  # and only because C_e is high.
    still: bool = False  # It changed x by no more than rounding.
    searched: bool = False  # Negative curvature has been looked for, since g was last large.
    final_slope: float | None = None  # ‖g‖ where the precision ran out.

    # `HSODM` alone: the last point, and what its groups were like then.
    previous: Tensor | None = None
    trained: list[bool] | None = None
    asked: list[float | None] | None = None
    rate: float = 0.0

    def to_dict(self) -> dict[str, object]:
        """Plain values and tensors, which `torch.load` accepts with `weights_only`."""
        return {**vars(self), "memory": self.memory and vars(self.memory)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Whatever `stored` lacks takes its default, and whatever else it holds is dropped."""
        known = {field.name: stored[field.name] for field in fields(cls) if field.name in stored}
        memory = known.pop("memory", None)
        return cls(**known, memory=Preconditioner(**memory) if memory else None)
