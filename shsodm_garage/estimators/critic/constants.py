"""Every constant of the critic that is not a setting. docs/method/critic.md has the same table."""

ATOMS = 101  # Of a critic's distribution of returns, evenly spaced
SUPPORT = 5.0  # from minus this to this, in scaled rewards.
TARGET_RATE = 0.05  # τ: the share of a target network that each update replaces.
FIRST_DISCOUNT = 0.99  # 1 − γ then falls with the schedule.
CENTRING_STEPS = 2500  # Their mean reward is subtracted from all, and then fitting begins.

FIRST_TEMPERATURE = 0.01
TEMPERATURE_RATE = 0.03  # The most that a round moves log α,
TEMPERATURE_GAIN = 3.0  # which it does once the entropy is 1/this a dimension from its target.
TEMPERATURE_RANGE = (1e-6, 1e2)  # So that it comes back in time from a target out of reach.
ENTROPY_SHARE = 0.25  # A discrete action's target, as a share of a uniform choice's entropy.
BOUND_PENALTY = 10.0  # Times α: the curvature that brings back an action beyond its bounds.

HELD_OUT_SHARE = 0.25  # H, F and the line search get so many states of their own for each of g's.
CHOICES_A_STATE = 8  # With more discrete choices, a step takes fewer states,
FEWEST_STATES = 32  # down to this many.
POLYAK_RATE = 0.05  # The share of the scored policy that each round's iterate replaces.
NOISE_CORRELATION = 0.9  # From one step to the next, in every fourth copy of the task.

HOLD_STEPS = 20_000  # The warm-up of a trained policy, whose step's length
RAMP = 2  # then grows from 0 over this many warm-ups.
