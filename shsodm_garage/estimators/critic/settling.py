"""A run searches for a gait with long steps and much noise, settles into it, and polishes it."""

from typing import NamedTuple

# As multiples of `settle_steps`: settling runs from here to 1, and polishing from 1 to there.
BEGINS, ENDS = 1 / 3, 1.5
CALM = 0.3  # What each of the two leaves of the pace, and settling of the noise's budget.
EARLY_DISCOUNT = 0.99  # A young critic cannot tell what actions do over a longer horizon.
# What polishing leaves of 1 − λ, of the weight of predicting the state, and of σ's ceiling. The
# gains that remain by then are smaller than the errors that bootstrapping and noise bring.
POLISHED = 1 / 3, 0.1, 0.6


class Stage(NamedTuple):
    """γ, and factors for the settings that change over a run."""

    discount: float
    pace: float = 1.0  # The radius and the critic's learning rate.
    noise_budget: float = 1.0
    bootstrap: float = 1.0  # 1 − λ.
    model_weight: float = 1.0
    noise_ceiling: float = 1.0


def stage(steps: int, settle_steps: int, discount: float) -> Stage:
    """The factors and the horizon 1 / (1 − γ) move geometrically. 0 steps means no change."""
    if not settle_steps:
        return Stage(discount)
    age = steps / settle_steps
    settled, polished = _share(age, BEGINS, 1), _share(age, 1, ENDS)
    early = min(discount, EARLY_DISCOUNT)
    return Stage(
        1 - (1 - early) ** (1 - settled) * (1 - discount) ** settled,
        CALM ** (settled + polished),
        CALM**settled,
        *(left**polished for left in POLISHED),
    )


def _share(age: float, start: float, end: float) -> float:
    return min(max(age - start, 0) / (end - start), 1)
