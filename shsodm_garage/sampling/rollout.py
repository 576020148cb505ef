"""Whole episodes from a group of environments, with one policy call a step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from garage import StepType

from shsodm_garage.envs.infos import InfoTable
from shsodm_garage.envs.streams import GlobalStreams
from shsodm_garage.sampling.actors import Actor
from shsodm_garage.sampling.general import Group, Span
from shsodm_garage.sampling.job import Job
from shsodm_garage.sampling.mujoco.profiler import profiler_off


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

    def lengths(self) -> list[int]:
        return [len(self[number].rewards) for number in sorted(self)]

    def absorb(self, other: "Episodes") -> None:
        self.update(other)
        self.step_infos += other.step_infos
        self.reset_infos += other.reset_infos
        self.drawn |= other.drawn


class Fragments(Episodes):
    """The latest steps of each episode. Those of one that goes on end as if in a time limit."""


Tapes = tuple[list[np.ndarray], ...]  # Each step's observations, actions and records.
Learn = Callable[[Fragments], Actor]  # Returns the policy that acts from then on.


def rollout(
    group: Group, job: Job, learn: Learn | None = None, worker: int = 0, n_workers: int = 1
) -> Episodes:
    """One worker's share of a job.

    Every worker gives the policy all `n_copies` rows, its own copies or not. A row's noise and
    rounding are then the same however the copies are shared out, and so are the episodes.
    """
    episodes = Episodes()
    group.copies.update(job.updates, job.action_seed)
    first = min(job.episode_seeds)
    waiting = {copy: first + copy for copy in range(worker, job.n_copies, n_workers)}
    if not waiting:
        return episodes
    streams = GlobalStreams(job.drawn if group.MAY_DRAW else [], f"{job.action_seed} {worker}")
    episodes.drawn = streams.drawn
    tapes: Tapes = [], [], []
    with streams.in_use(), profiler_off():
        group.begin(job, streams if streams.seeded else None)
        spans = _play(group, job, waiting, tapes, learn)
    _cut(group, tapes, spans, episodes)
    numbers = [span.number for span in spans]
    lengths = [span.stop - span.start for span in spans]
    episodes.step_infos = [InfoTable(numbers, lengths, group.step_infos(spans))]
    episodes.reset_infos = [InfoTable(numbers, 1, group.reset_infos(spans))]
    return episodes


def _play(
    group: Group, job: Job, waiting: dict[int, int], tapes: Tapes, learn: Learn | None
) -> list[Span]:
    """Fill the tapes, from each copy's first episode on, and return where each episode lies."""
    seen, taken, recorded = tapes
    act = job.actor.seeded(job.action_seed)
    running: dict[int, tuple[int, int]] = {}  # By copy, oldest first: an episode, and its start.
    steps = dict.fromkeys(waiting, 0)
    longest = steps.copy()
    spans: list[Span] = []
    ended: dict[int, StepType] = {}
    now = learnt_steps = learnt_spans = 0
    while waiting or running:
        if waiting or ended:
            for copy in group.start(waiting, running):
                running[copy] = waiting.pop(copy), now
            deadline = next(iter(running.values()))[1] + job.horizon
        seen.append(group.observations)
        actions = act(group.observations)
        taken.append(actions.copy())
        reached, records, ended = group.step(actions, running)
        recorded.append(records)
        now += 1
        if now == deadline:
            late = [copy for copy, (_, began) in running.items() if now - began == job.horizon]
            ended = dict.fromkeys(late, StepType.TIMEOUT) | ended
        for copy, ending in ended.items():
            number, began = running.pop(copy)
            spans.append(Span(number, copy, began, now, reached[copy].copy(), ending))
            steps[copy] += now - began
            longest[copy] = max(longest[copy], now - began)
            number += job.n_copies
            if number in job.episode_seeds and job.goes_on(steps[copy], longest[copy]):
                waiting[copy] = number
        if learn and job.interval and not ((waiting or running) and now % job.interval):
            unfinished = [
                Span(number, copy, began, now, reached[copy], StepType.TIMEOUT)
                for copy, (number, began) in running.items()
            ]
            fragments = _latest(group, tapes, spans[learnt_spans:] + unfinished, learnt_steps)
            act = learn(fragments).seeded(job.action_seed + now * 2**32)
            learnt_steps = now
            learnt_spans = len(spans)
    return spans


def _latest(group: Group, tapes: Tapes, spans: list[Span], since: int) -> Fragments:
    """The steps of these episodes from that time on."""
    origin = max(0, since - 1)  # A reward may depend on the step before.
    latest = [
        span._replace(
            start=max(span.start, since) - origin,
            stop=span.stop - origin,
            steps_before=max(0, since - span.start),
        )
        for span in spans
    ]
    fragments = Fragments()
    _cut(group, tuple(tape[origin:] for tape in tapes), latest, fragments)
    return fragments


def _cut(group: Group, tapes: Tapes, spans: list[Span], into: Episodes) -> None:
    seen, taken, recorded = (np.array(tape).swapaxes(0, 1) for tape in tapes)
    rewards = group.rewards(spans, taken, recorded)
    for span in spans:
        length = span.stop - span.start
        into[span.number] = Episode(
            span.cut(seen), span.cut(taken), rewards[:length], span.last_observation, span.ending
        )
        rewards = rewards[length:]
