"""The general path: a `Group` of any environments, each stepped in turn."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from garage import Environment, StepType

from shsodm_garage.envs.environment import TRUNCATED, GymnasiumEnv
from shsodm_garage.envs.infos import Column, columns, flat_copy
from shsodm_garage.envs.streams import GlobalStreams
from shsodm_garage.sampling.actors import Act
from shsodm_garage.sampling.budget import Starts
from shsodm_garage.sampling.copies import Copies
from shsodm_garage.sampling.mujoco.profiler import profiler_off
from shsodm_garage.sampling.rollout import Changes, Relay, Round
from shsodm_garage.sampling.tape import Span, Tape

Transition = tuple[np.ndarray, np.ndarray, dict[int, StepType]]
Info = dict[str, Any]


class GeneralGroup:
    """Any garage Environment, through its own `reset` and `step`.

    A round calls `advance` at each step, and `account` once its episodes have ended. That
    lets a subclass put off all that the policy does not wait for.
    """

    MAY_DRAW = True

    def __init__(self, env: Environment) -> None:
        self.copies, self._space = Copies(env), env.observation_space
        # Ours can be stepped without garage's types, and with all actions mapped at once.
        self._actions = env.actions if type(env) is GymnasiumEnv else None
        self._streams: GlobalStreams | None = None
        self._seed = 0
        self._infos: dict[int | None, list[Info]] = {}  # By episode: its reset's, then its steps'.
        self._running: dict[int, tuple[Any, Any, list[Info]]] = {}

    @property
    def envs(self) -> dict[int, Any]:
        return {number: copy.env for number, copy in self.copies.made.items()}

    def change(self, changes: Changes, seed: int) -> None:
        self.copies.change(changes, seed)

    @contextmanager
    def round(self, seed: int, streams: GlobalStreams) -> Iterator[None]:
        self._seed, self._streams = seed, streams if streams.seeded else None
        try:
            with profiler_off():
                yield
        finally:
            self._streams, self._infos = None, {}

    def play(
        self, job: Round, running: Starts, act: Act, relay: Relay | None
    ) -> tuple[list[Tape], list[Span]]:
        def reset(copy: int, number: int) -> np.ndarray:
            return self.reset(copy, job.episode_seeds[number], job.first + number)

        running, lengths = dict(running), {copy: list[int]() for copy in running}
        opened = {copy: began for copy, (_, began) in running.items()}
        firsts = np.array([reset(copy, number) for copy, (number, _) in running.items()])
        # A row with no episode shows a first observation: zeros or a last one may allow no action.
        resting = firsts[:1].repeat(job.n_copies, 0)
        resting[list(running)] = firsts
        observations, spans = resting, []
        seen, taken, recorded = tapes = [Tape(), Tape(), Tape()]
        now = origin = next_event = min(opened.values())
        for _ in range(now):  # To the noise that a paused copy would have met.
            act(observations)

        ended: dict[int, StepType] = {}
        while running:
            if ended or now == next_event:
                live = [copy for copy, (_, began) in running.items() if began <= now]
                next_event = min(t if t > now else t + job.horizon for _, t in running.values())
                idle = np.ones((job.n_copies, 1), bool)
                idle[live] = False
            actions = act(observations)
            following, records, ended = self.advance(actions, live)
            seen.append(observations)
            taken.append(actions)
            recorded.append(records)
            observations, now = following, now + 1
            if len(live) < job.n_copies:
                np.copyto(observations, resting, "unsafe", idle)
            if now == next_event:
                late = [copy for copy in live if now - running[copy][1] == job.horizon]
                ended = dict.fromkeys(late, StepType.TIMEOUT) | ended
            for copy, ending in ended.items():
                number, began = running.pop(copy)
                last, observations[copy] = observations[copy].copy(), resting[copy]
                spans.append(Span(number, copy, slice(began - origin, now - origin), last, ending))
                lengths[copy].append(now - began)
                pauses = job.pace and job.pace.pauses(lengths[copy], now - opened[copy])
                if (number := number + job.n_copies) < len(job.episode_seeds) and not pauses:
                    observations[copy], running[copy] = reset(copy, number), (number, now)
            if relay and not (running and now % job.interval):
                going = [
                    Span(number, copy, slice(began, now), observations[copy], StepType.TIMEOUT)
                    for copy, (number, began) in running.items()
                ]
                act = relay(now, tapes, spans, going)
        return tapes, spans

    def reset(self, copy: int, seed: int, number: int | None = None) -> np.ndarray:
        made = self.copies.get(copy, self._seed)
        made.seed(seed, number)
        env, streams = made.env, self._streams
        observation, info = streams.call(made.seeds, env.reset) if streams else env.reset()
        self._infos[number] = infos = [flat_copy(info or {})]
        step = env.advance if self._actions else lambda action: self._garage_step(env, action)
        self._running[copy] = step, made.seeds, infos
        observation = self._flatten(observation)
        self._blank = np.zeros_like(observation)
        return observation

    def advance(self, actions: np.ndarray, live: list[int]) -> Transition:
        """Step the `live` copies. The other rows hold finite values of no meaning.

        Returns:
            The observations, what `account` needs for the rewards, and how each episode ended.
        """
        ready = self._actions.to_task_n(actions) if self._actions else actions.copy()
        rows, rewards = [self._blank] * len(actions), [0.0] * len(actions)
        ended, streams = {}, self._streams
        for copy in live:
            step, seeds, infos = self._running[copy]
            result = streams.call(seeds, step, ready[copy]) if streams else step(ready[copy])
            rows[copy], rewards[copy], ending, info = result
            infos.append(info)
            if ending is not None:
                ended[copy] = ending
        return np.array(rows), np.array(rewards), ended

    def account(
        self, numbers: list[int], lengths: np.ndarray, actions: np.ndarray, records: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Column]]:
        return records, columns([info for number in numbers for info in self._infos[number][1:]])

    def rewards(self, number: int, actions: np.ndarray, records: np.ndarray) -> np.ndarray:
        return records[-len(actions) :]

    def reset_infos(self, numbers: list[int]) -> dict[str, Column]:
        return columns([self._infos[number][0] for number in numbers])

    def close(self) -> None:
        self._running.clear()
        self.copies.close()

    def _garage_step(self, env: Environment, action: Any) -> tuple[np.ndarray, float, Any, Info]:
        step = env.step(action)
        info = flat_copy(step.env_info)
        is_cut = info.pop(TRUNCATED, False)
        ending = None if not step.last else StepType.TIMEOUT if is_cut else step.step_type
        return self._flatten(step.observation), np.asarray(step.reward, float).item(), ending, info

    def _flatten(self, observation: np.ndarray) -> np.ndarray:
        is_flat = isinstance(observation, np.ndarray) and observation.ndim == 1
        return observation.copy() if is_flat else self._space.flatten(observation)
