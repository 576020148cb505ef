"""A run first searches for a gait, with long steps and much noise, and then settles into it."""

from typing import NamedTuple

BEGINS = 1 / 3  # The share of `settle_steps` in which nothing changes.
CALM = 0.3  # What is left at the end of the radius, the noise's budget and the critic's rate.
EARLY_DISCOUNT = 0.99  # A young critic cannot tell what actions do over a longer horizon.


class Stage(NamedTuple):
    scale: float  # Of the radius, the noise's budget and the critic's learning rate.
    discount: float


def stage(steps: int, settle_steps: int, discount: float) -> Stage:
    """Both the scale and the horizon 1 / (1 − γ) move geometrically. 0 steps means no change."""
    if not settle_steps:
        return Stage(1.0, discount)
    done = min(max(steps / settle_steps - BEGINS, 0) / (1 - BEGINS), 1)
    early = min(discount, EARLY_DISCOUNT)
    return Stage(CALM**done, 1 - (1 - early) ** (1 - done) * (1 - discount) ** done)
