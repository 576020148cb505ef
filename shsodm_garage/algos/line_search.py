"""Backtracking along a step, until the policy that it gives is acceptable."""

from collections.abc import Callable

from torch import Tensor

from shsodm_garage.algos.loop import Row
from shsodm_garage.optim import read, write

BACKTRACK_RATIO = 0.8
MAX_BACKTRACKS = 15


def backtrack(
    parameters: list[Tensor], direction: Tensor, judge: Callable[[float], float | None]
) -> Row:
    """Move `parameters` by the longest acceptable fraction of `direction`, or leave them.

    `judge` is called with each fraction once the parameters have moved by it. It returns the mean
    KL divergence of a step that it accepts, and None otherwise.
    """
    start = read(parameters)
    for backtracks in range(MAX_BACKTRACKS):
        fraction = BACKTRACK_RATIO**backtracks
        write(parameters, start + fraction * direction)
        if (kl := judge(fraction)) is not None:
            norm = fraction * float(direction.norm())
            return {"Step/Accepted": 1, "Step/Fraction": fraction, "Step/Norm": norm, "Step/KL": kl}
    write(parameters, start)
    return {"Step/Accepted": 0, "Step/Fraction": 0.0, "Step/Norm": 0.0, "Step/KL": 0.0}
