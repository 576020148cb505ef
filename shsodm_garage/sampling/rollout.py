"""Whole episodes from a group of environments, with one policy call a step."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from garage import StepType

from shsodm_garage.envs.changes import Change
from shsodm_garage.envs.infos import Column, InfoTable
from shsodm_garage.envs.streams import GlobalStreams
from shsodm_garage.sampling.actors import Act, Actor, TanhMLPActor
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


class Episode(NamedTuple):
    observations: np.ndarray  # (T, O)
    actions: np.ndarray  # (T, A), or (T,) if discrete
    rewards: np.ndarray  # (T,)
    last_observation: np.ndarray  # (O,)
    ending: StepType


class Episodes(dict[int, Episode]):
    """Episodes by number, with their infos and the global generators that the task drew on."""

    def __init__(self) -> None:
        self.step_infos: list[InfoTable] = []
        self.reset_infos: list[InfoTable] = []
        self.drawn: set[str] = set()

    def absorb(self, other: "Episodes", offset: int = 0) -> None:
        self.update({offset + number: episode for number, episode in other.items()})
        self.step_infos += other.step_infos
        self.reset_infos += other.reset_infos
        self.drawn |= other.drawn


class Group(Protocol):
    """Copies of a task that are stepped together. Copy i is row i of every array."""

    MAY_DRAW: bool  # From the global generators.

    def change(self, changes: Changes, seed: int) -> None:
        """Make these changes to every copy, present or future."""

    def round(self, seed: int, streams: GlobalStreams) -> AbstractContextManager[None]:
        """The context of the calls below."""

    def play(self, job: Round, starts: Starts, act: Act) -> tuple[list[Tape], list[Span]]:
        """Each step's observations, actions and records, and where each episode lies in them."""

    def account(
        self, numbers: list[int], lengths: np.ndarray, actions: np.ndarray, records: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Column]]:
        """The rewards and infos of some episodes, whose steps are given end to end."""

    def reset_infos(self, numbers: list[int]) -> dict[str, Column]:
        """The infos that those episodes began with."""


def rollout(group: Group, job: Round, worker: int = 0, n_workers: int = 1) -> Episodes:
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
    with (
        job.actor.seeded(job.action_seed) as act,
        streams.watching(),
        group.round(job.seed, streams),
    ):
        act = act if isinstance(job.actor, TanhMLPActor) else streams.apart(act)
        (seen, taken, records), spans = group.play(job, starts, act)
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
