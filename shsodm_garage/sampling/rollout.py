"""Whole episodes from a group of environments, with one policy call a step."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from garage import StepType

from shsodm_garage.envs.changes import Change
from shsodm_garage.envs.infos import Column, InfoTable
from shsodm_garage.envs.streams import GlobalStreams
from shsodm_garage.sampling.actors import Act, Actor
from shsodm_garage.sampling.budget import Pace, Starts
from shsodm_garage.sampling.tape import Span, Tape

Changes = list[list[Change]]  # For each GymnasiumEnv inside an environment.


@dataclass(frozen=True)
class Round:
    """A set of episodes, each run to its end. Episode j runs in copy j mod `n_copies`.

    Attributes:
        seed: The sampler's, from which copies are made.
        first: How many episodes earlier rounds have planned.
        changes: To make to the copies first.
        drawn: The global generators that the task has used so far.
        pace: Makes a copy pause. A later job with `starts` goes on as if it had not.
        interval: If the policy learns as it goes, the calls of it from one `Relay` to the next.
    """

    actor: Actor
    action_seed: int
    episode_seeds: list[int]
    n_copies: int
    horizon: int
    seed: int = 0
    first: int = 0
    changes: Changes = field(default_factory=list)
    drawn: list[str] | None = None
    pace: Pace | None = None
    starts: Starts | None = None
    interval: int = 0


class Episode(NamedTuple):
    observations: np.ndarray  # (T, O)
    actions: np.ndarray  # (T, A), or (T,) if discrete
    rewards: np.ndarray  # (T,)
    last_observation: np.ndarray  # (O,)
    ending: StepType
    steps_before: int = 0  # Of the same episode, if this is a piece.


class Episodes(dict[int, Episode]):
    """Episodes by number, with their infos and the global generators that the task drew on."""

    def __init__(self) -> None:
        self.step_infos: list[InfoTable] = []
        self.reset_infos: list[InfoTable] = []
        self.drawn: set[str] = set()

    def lengths(self) -> dict[int, int]:
        return {number: len(self[number].rewards) for number in sorted(self)}

    def absorb(self, other: "Episodes", offset: int = 0) -> None:
        self.update({offset + number: episode for number, episode in other.items()})
        self.step_infos += other.step_infos
        self.reset_infos += other.reset_infos
        self.drawn |= other.drawn


class Pieces(Episodes):
    """The latest steps of each episode. Those of one that goes on end as if in a time limit."""


Learn = Callable[[Pieces], Actor]


class Relay:
    """Hands the latest steps to `learn` in mid-episode, and takes its policy for the next."""

    def __init__(self, group: "Group", job: Round, learn: Learn) -> None:
        self._group, self._job, self._learn = group, job, learn
        self._time = self._n_ended = 0  # At the last call.

    def __call__(self, now: int, tapes: list[Tape], ended: list[Span], going: list[Span]) -> Act:
        (seen, taken, records), pieces = tapes, Pieces()
        for span in ended[self._n_ended :] + going:
            piece = span._replace(steps=slice(max(span.steps.start, self._time), span.steps.stop))
            if len(actions := taken.cut(piece)):
                paid = self._group.rewards(
                    self._job.first + span.number, actions, records.cut(span)
                )
                ends = span.last_observation, span.ending, piece.steps.start - span.steps.start
                pieces[span.number] = Episode(seen.cut(piece), actions, paid, *ends)
        self._time, self._n_ended = now, len(ended)
        return self._learn(pieces).seeded(self._job.action_seed + now * 2**32)


class Group(Protocol):
    """Copies of a task that are stepped together. Copy i is row i of every array."""

    MAY_DRAW: bool  # From the global generators.

    def change(self, changes: Changes, seed: int) -> None:
        """Make these changes to every copy, present or future."""

    def round(self, seed: int, streams: GlobalStreams) -> AbstractContextManager[None]:
        """The context of the calls below."""

    def play(
        self, job: Round, starts: Starts, act: Act, relay: Relay | None
    ) -> tuple[list[Tape], list[Span]]:
        """Each step's observations, actions and records, and where each episode lies in them."""

    def account(
        self, numbers: list[int], lengths: np.ndarray, actions: np.ndarray, records: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Column]]:
        """The rewards and infos of some episodes, whose steps are given end to end."""

    def rewards(self, number: int, actions: np.ndarray, records: np.ndarray) -> np.ndarray:
        """What an episode's latest actions were paid, given all its records so far."""

    def reset_infos(self, numbers: list[int]) -> dict[str, Column]:
        """The infos that those episodes began with."""


def rollout(
    group: Group, job: Round, learn: Learn | None = None, worker: int = 0, n_workers: int = 1
) -> Episodes:
    """One worker's share of a round.

    Every worker gives the policy all `n_copies` rows, its own copies or not. A row's noise and
    rounding are then the same however the copies are shared out, and so are the episodes.
    """
    episodes = Episodes()
    group.change(job.changes, job.action_seed)
    starts = job.starts or {copy: (copy, 0) for copy in range(job.n_copies)}
    starts = {copy: start for copy, start in starts.items() if copy % n_workers == worker}
    if not starts:
        return episodes
    streams = GlobalStreams(job.drawn if group.MAY_DRAW else [], f"{job.action_seed} {starts}")
    episodes.drawn = streams.drawn
    act, relay = job.actor.seeded(job.action_seed), learn and Relay(group, job, learn)
    with streams.watching(), group.round(job.seed, streams):
        (seen, taken, records), spans = group.play(job, starts, act, relay)
        numbers = [job.first + span.number for span in spans]
        lengths = np.array([span.steps.stop - span.steps.start for span in spans])
        rewards, infos = group.account(numbers, lengths, taken.join(spans), records.join(spans))
        episodes.step_infos = [InfoTable(numbers, lengths, infos)]
        ones = np.ones_like(lengths)
        episodes.reset_infos = [InfoTable(numbers, ones, group.reset_infos(numbers))]
    for span, paid in zip(spans, np.split(rewards, lengths.cumsum()[:-1]), strict=True):
        ends = span.last_observation, span.ending
        episodes[span.number] = Episode(seen.cut(span), taken.cut(span), paid, *ends)
    return episodes
