"""Whole episodes from a group of environments, with one policy call a step."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from garage import StepType

from shsodm_garage.envs.edits import Changes
from shsodm_garage.envs.infos import InfoTable
from shsodm_garage.envs.streams import GlobalStreams
from shsodm_garage.sampling.actors import Act, Actor, TanhMLPActor
from shsodm_garage.sampling.budget import Pace, Starts
from shsodm_garage.sampling.groups import ForeignGroup, GeneralGroup, Group
from shsodm_garage.sampling.tape import Span, Tape


@dataclass(frozen=True)
class Round:
    """A set of episodes, each run to its end. Episode j runs in slot j mod `n_slots`.

    Attributes:
        seed: The sampler's, from which slots are made.
        first: How many episodes earlier rounds have planned.
        changes: To make to the slots first.
        owns_streams: Give the task global generators of its own, of which it has `drawn` on these.
        pace: Makes a slot pause. A later job with `starts` goes on as if it had not.
    """

    actor: Actor
    action_seed: int
    episode_seeds: list[int]
    n_slots: int
    horizon: int
    seed: int = 0
    first: int = 0
    changes: Changes = field(default_factory=list)
    owns_streams: bool = False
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


def rollout(group: Group, job: Round, worker: int = 0, n_workers: int = 1) -> Episodes:
    """One worker's share of a round.

    Every worker gives the policy all `n_slots` rows, its own slots or not. A row's noise and
    rounding are then the same however the slots are shared out, and so are the episodes.
    """
    episodes = Episodes()
    group = group if isinstance(group, GeneralGroup) else ForeignGroup(group)
    group.change(job.changes, job.action_seed)
    starts = job.starts or {slot: (slot, 0) for slot in range(job.n_slots)}
    starts = {slot: start for slot, start in starts.items() if slot % n_workers == worker}
    if not starts:
        return episodes
    with _setting(group, job, f"{job.action_seed} {starts}", episodes) as act:
        (seen, taken, records), spans = _play(group, job, starts, act)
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


@contextmanager
def _setting(group: GeneralGroup, job: Round, seed: str, episodes: Episodes) -> Iterator[Act]:
    with ExitStack() as stack:
        act, streams = stack.enter_context(job.actor.seeded(job.action_seed)), None
        if job.owns_streams:
            streams = GlobalStreams(job.drawn if group.MAY_DRAW else [], seed)
            episodes.drawn = streams.drawn
            stack.enter_context(streams.watching())
            act = act if isinstance(job.actor, TanhMLPActor) else streams.apart(act)
        stack.enter_context(group.round(job.seed, streams))
        yield act


def _play(
    group: GeneralGroup, job: Round, running: Starts, act: Act
) -> tuple[list[Tape], list[Span]]:
    """Each step's observations, actions and records, and where each episode lies in them."""

    def reset(slot: int, number: int) -> np.ndarray:
        return group.reset(slot, job.episode_seeds[number], job.first + number)

    running, lengths = dict(running), {slot: list[int]() for slot in running}
    opened = {slot: began for slot, (_, began) in running.items()}
    firsts = np.array([reset(slot, number) for slot, (number, _) in running.items()])
    # A row with no episode shows a first observation: zeros or a last one may allow no action.
    resting = firsts[:1].repeat(job.n_slots, 0)
    resting[list(running)] = firsts
    observations, spans = resting, []
    seen, taken, recorded = tapes = [Tape(), Tape(), Tape()]
    now = origin = next_event = min(opened.values())
    for _ in range(now):  # To the noise that a paused slot would have met.
        act(observations)

    ended: dict[int, StepType] = {}
    while running:
        if ended or now == next_event:
            live = [slot for slot, (_, began) in running.items() if began <= now]
            next_event = min(t if t > now else t + job.horizon for _, t in running.values())
            idle = np.ones((job.n_slots, 1), bool)
            idle[live] = False
        actions = act(observations)
        following, records, ended = group.advance(actions, live)
        seen.append(observations)
        taken.append(actions)
        recorded.append(records)
        observations, now = following, now + 1
        if len(live) < job.n_slots:
            np.copyto(observations, resting, "unsafe", idle)
        if now == next_event:
            late = [slot for slot in live if now - running[slot][1] == job.horizon]
            ended = dict.fromkeys(late, StepType.TIMEOUT) | ended
        for slot, ending in ended.items():
            number, began = running.pop(slot)
            last, observations[slot] = observations[slot].copy(), resting[slot]
            spans.append(Span(number, slot, slice(began - origin, now - origin), last, ending))
            lengths[slot].append(now - began)
            pauses = job.pace and job.pace.pauses(lengths[slot], now - opened[slot])
            if (number := number + job.n_slots) < len(job.episode_seeds) and not pauses:
                observations[slot], running[slot] = reset(slot, number), (number, now)
    return tapes, spans
