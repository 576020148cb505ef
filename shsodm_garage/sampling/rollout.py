"""Whole episodes from a group of environments, with one policy call a step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from garage import StepType

from shsodm_garage.sampling.actors import Actor
from shsodm_garage.sampling.groups import Group


@dataclass(frozen=True)
class Round:
    """A set number of episodes, all run to their ends. Episode j runs in slot j mod `n_slots`."""

    actor: Actor
    action_seed: int
    episode_seeds: list[int]
    n_slots: int
    horizon: int


class Episode(NamedTuple):
    observations: np.ndarray  # (T, O)
    actions: np.ndarray  # (T, A), or (T,) if discrete
    rewards: np.ndarray  # (T,)
    last_observation: np.ndarray  # (O,)
    ending: StepType


def rollout(group: Group, job: Round, worker: int = 0, n_workers: int = 1) -> dict[int, Episode]:
    """One worker's share of a round, by episode number.

    Every worker gives the policy all `n_slots` rows, its own slots or not. A row's noise and
    rounding are then the same however the slots are shared out, and so are the episodes.
    """
    live = list(range(worker, job.n_slots, n_workers))
    if not live:
        return {}
    running = {slot: (slot, 0) for slot in live}  # Each slot's episode, and when it began.
    firsts = np.array([group.reset(slot, job.episode_seeds[slot]) for slot in live])
    observations = np.zeros((job.n_slots, firsts.shape[1]), firsts.dtype)
    observations[live] = firsts
    history, finished, next_timeout = [], [], job.horizon

    with job.actor.seeded(job.action_seed) as act:
        while live:
            actions = act(observations)
            following, rewards, ended = group.step(actions, live)
            history.append((observations, actions, rewards))
            observations, now = following, len(history)
            if now == next_timeout:
                late = [slot for slot in live if now - running[slot][1] == job.horizon]
                ended = dict.fromkeys(late, StepType.TIMEOUT) | ended
            for slot, ending in ended.items():
                number, began = running.pop(slot)
                finished.append((number, slot, slice(began, now), following[slot].copy(), ending))
                if (number := number + job.n_slots) < len(job.episode_seeds):
                    observations[slot] = group.reset(slot, job.episode_seeds[number])
                    running[slot] = number, now
            if ended:
                live = list(running)
                next_timeout = job.horizon + min((t for _, t in running.values()), default=0)

    seen, taken, paid = (np.array(column) for column in zip(*history, strict=True))
    return {
        number: Episode(seen[span, slot], taken[span, slot], paid[span, slot], last, ending)
        for number, slot, span, last, ending in finished
    }
