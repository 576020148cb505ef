"""The general path: copies of any environment, each stepped in turn."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from garage import Environment, StepType

from shsodm_garage.envs.environment import GymnasiumEnv
from shsodm_garage.envs.infos import Column, Info, columns
from shsodm_garage.envs.streams import GlobalStreams
from shsodm_garage.sampling.copies import Copies
from shsodm_garage.sampling.independence import check_independent
from shsodm_garage.sampling.job import Job

# The observations reached, a record for `rewards`, and how each episode ended that did.
Transition = tuple[np.ndarray, np.ndarray, dict[int, StepType]]


class Span(NamedTuple):
    """Where an episode lies in the arrays (copies, steps, ...) of a rollout, and how it ended."""

    number: int
    copy: int
    start: int
    stop: int
    last_observation: np.ndarray
    ending: StepType
    steps_before: int = 0  # Of the same episode, if this is only its latest steps.

    def cut(self, array: np.ndarray) -> np.ndarray:
        return array[self.copy, self.start : self.stop]


def join(spans: list[Span], array: np.ndarray) -> np.ndarray:
    return np.concatenate([span.cut(array) for span in spans])


class Group:
    """Copies of a task that are stepped together. Copy i is row i of every array.

    A rollout calls `step` for each action, and `rewards` and `infos` afterwards. That lets a
    subclass put off all that the policy does not wait for.

    Attributes:
        observations: What the policy acts on next. A row with no episode shows a first
            observation, since zeros or a last one may allow no action.
    """

    MAY_DRAW = True  # From the global generators.
    observations: np.ndarray

    def __init__(self, env: Environment) -> None:
        self.copies = Copies(env)
        # Ours can be stepped without garage's types, and with all actions mapped at once.
        self._actions = env.actions if type(env) is GymnasiumEnv else None

    def check_independent(self, job: Job) -> None:
        """On two copies of their own, since a task may carry state from episode to episode."""
        with ExitStack() as stack:
            pair = []
            for number in (0, 1):
                pair.append(self.copies.make(number, job.seed))
                stack.callback(pair[-1].env.close)
            check_independent(pair, job.actor.seeded, job.horizon)

    def begin(self, job: Job, streams: GlobalStreams | None) -> None:
        """Forget the last rollout."""
        self._job = job
        self._streams = streams
        self._infos: dict[int, list[Info]] = {}  # By episode: its reset's, then its steps'.
        self._running: dict[int, tuple] = {}  # By copy: its `step`, its seeds and its infos.

    def start(self, waiting: Mapping[int, int], running: Collection[int]) -> Iterable[int]:
        """Start what episodes we can of those that wait, by copy, and return their copies."""
        rows = {copy: self.observations[copy] for copy in running}
        for copy, number in waiting.items():
            self._filler = rows[copy] = self.reset(copy, number)
        self.observations = np.array([rows.get(i, self._filler) for i in range(self._job.n_copies)])
        return list(waiting)

    def reset(self, copy: int, number: int) -> np.ndarray:
        made = self.copies.get(copy, self._job.seed)
        made.seed(self._job.episode_seeds[number], number)
        streams = self._streams
        observation, info = streams.call(made.seeds, made.reset) if streams else made.reset()
        self._infos[number] = [info]
        step = made.env.advance if self._actions else made.step
        self._running[copy] = step, made.seeds, self._infos[number]
        return observation

    def step(self, actions: np.ndarray, running: Collection[int]) -> Transition:
        """Step the `running` copies. The other rows hold finite values of no meaning."""
        ready = self._actions.to_task_n(actions) if self._actions else actions.copy()
        rows = [self._filler] * len(actions)
        rewards = [0.0] * len(actions)
        ended = {}
        streams = self._streams
        for copy in running:
            step, seeds, infos = self._running[copy]
            result = streams.call(seeds, step, ready[copy]) if streams else step(ready[copy])
            rows[copy], rewards[copy], ending, info = result
            infos.append(info)
            if ending is not None:
                ended[copy] = ending
        self.observations = np.array(rows)
        return self.observations, np.array(rewards), ended

    def rewards(self, spans: list[Span], actions: np.ndarray, records: np.ndarray) -> np.ndarray:
        """Those of these spans, end to end."""
        return join(spans, records)

    def step_infos(self, spans: list[Span]) -> dict[str, Column]:
        """Those of the whole episodes that `rewards` was last given."""
        return columns([info for span in spans for info in self._infos[span.number][1:]])

    def reset_infos(self, spans: list[Span]) -> dict[str, Column]:
        """What those episodes began with. This call is a rollout's last."""
        return columns([self._infos.pop(span.number)[0] for span in spans])
