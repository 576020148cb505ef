"""The check that stepping one copy of a task leaves another alone."""

from collections.abc import Callable
from itertools import product

import numpy as np

from shsodm_garage.envs import streams
from shsodm_garage.envs.contract import TaskError
from shsodm_garage.envs.wrappers import freeze_moments
from shsodm_garage.sampling.actors import Act
from shsodm_garage.sampling.copies import Copy

STEPS = 10  # In one trial.
TRIALS = 24  # A coin that no seed reaches passes for interference once in 2²³ checks.


def check_independent(copies: list[Copy], seeded: Callable[[int], Act], horizon: int) -> None:
    """Play the first of two copies alone, and then in turns with the second.

    A task need not be repeatable. So a difference counts only in an observation's coordinate, or
    the reward, that comes out the same whenever either trial is repeated.
    """
    for copy in copies:
        for env in copy.inner:
            freeze_moments(env.task)
    steps = min(STEPS, horizon)
    firsts = [_trial(copies[:count], seeded, steps) for count in (1, 2)]
    differs = ~_agree(*firsts)
    for number in range(2, TRIALS):
        if not differs.any():
            return
        # The Thue–Morse sequence, which no task that cycles through its levels keeps time with.
        kind = number.bit_count() % 2
        differs &= _agree(firsts[kind], _trial(copies[: 1 + kind], seeded, steps))
    raise TaskError(
        "the copies of this task share some state, such as a global simulator: stepping one "
        "changes what another sees or is paid. Give each its own, as with a PyBullet client's "
        "id, or sample one at a time with n_envs=1"
    )


def _trial(copies: list[Copy], seeded: Callable[[int], Act], steps: int) -> np.ndarray:
    """The first copy's observations and rewards, a row a step."""
    acts = list(map(seeded, range(len(copies))))
    seen: dict[int, np.ndarray] = {}  # By each copy that is in an episode.
    rows = []
    for time, (index, copy) in product(range(steps + 1), enumerate(copies)):
        # Every call is seeded, since copies may share a generator and do each other no harm.
        with streams.borrowed(f"{time} {index}"):
            copy.seed(2 * time + index, 0)
            if index in seen:
                observation, reward, ending, _ = copy.step(acts[index](seen.pop(index)[None])[0])
            else:
                observation, _ = copy.reset()
                reward = 0.0
                ending = None
        if ending is None:
            seen[index] = observation
        if index == 0:
            rows.append(np.append(observation, reward))
    return np.array(rows)


def _agree(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.isclose(one, other, equal_nan=True).all(0)
