"""A `Group` that is one Gymnasium vector environment, such as EnvPool's.

All its copies step at once, whether or not an episode is wanted of them. As on the general path,
a copy's episodes are allotted before it starts, so short ones are not favoured. What it does
after them, or past the horizon, is thrown away.
"""

import math
from typing import Any, cast

import numpy as np
from garage import StepType
from gymnasium.vector.utils import batch_space, iterate

from shsodm_garage.envs.contract import TaskError, name_of
from shsodm_garage.envs.environment import GymnasiumEnv
from shsodm_garage.envs.infos import Column, flat_copy
from shsodm_garage.envs.wrappers import TASK_REWARD, rewards_of, under_reward_normaliser
from shsodm_garage.sampling.actors import Act
from shsodm_garage.sampling.budget import Starts
from shsodm_garage.sampling.groups import GeneralGroup, Info
from shsodm_garage.sampling.rollout import Relay, Round
from shsodm_garage.sampling.tape import Span, Tape


class Stepper:
    """A vector environment's steps, with the same meaning in each of its autoreset modes.

    Attributes:
        observations: What each copy acts on next.
        is_fresh: Whether that is the first observation of an episode.
    """

    def __init__(self, env: GymnasiumEnv) -> None:
        self._env, self._payer = env, under_reward_normaliser(env.task)
        self._task = cast(Any, env.task)
        # Gymnasium's own keep `metadata` in a dict that other vector environments overwrite.
        mode = getattr(self._task.unwrapped, "autoreset_mode", None)
        mode = mode or self._task.metadata.get("autoreset_mode", "NextStep")
        self._mode, self.size = getattr(mode, "value", mode), int(self._task.num_envs)

    def reset(self, seed: int) -> None:
        """Start an episode in every copy."""
        self.observations = self._flatten(self._task.reset(seed=seed)[0])
        self.is_fresh, self._is_idle = np.ones(self.size, bool), np.zeros(self.size, bool)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        """The observations that the actions led to, the rewards, and the two kinds of ending."""
        ready = np.asarray(self._env.actions.to_task_n(actions), self._env.actions.dtype)
        if self._payer is None:
            observations, rewards, terminated, truncated, info = self._task.step(ready)
        else:
            with rewards_of(self._payer) as paid:
                observations, rewards, terminated, truncated, info = self._task.step(ready)
            info = info | {TASK_REWARD: sum(paid)}
        self.observations = reached = self._flatten(observations)
        self.info, ended = flat_copy(info), np.logical_or(terminated, truncated)
        if self._mode == "NextStep":  # The step after an ending ignores its action, and resets.
            if "final_obs" in info:
                raise self._misdeclared("gives final_obs, but does not declare")
            self.is_fresh, self._is_idle = self._is_idle, ended & ~self._is_idle
        elif self._mode == "SameStep" and ended.any():
            if "final_obs" not in info:
                raise self._misdeclared("gives no final_obs, though it declares")
            reached, self.is_fresh = reached.copy(), ended
            reached[ended] = [self._env.flatten(info["final_obs"][i]) for i in ended.nonzero()[0]]
            self._take_final_info(flat_copy(info.get("final_info", {})), ended)
        else:
            self.is_fresh = ended
            if ended.any():
                firsts = self._flatten(self._task.reset(options={"reset_mask": ended.copy()})[0])
                self.observations = np.where(ended[:, None], firsts, reached)
        return reached, np.array(rewards, float), np.asarray(terminated), ended

    def _take_final_info(self, final: Info, ended: np.ndarray) -> None:
        """The info of a copy that has ended is its reset's, until this puts its step's back."""
        info = {key: value for key, value in self.info.items() if "final_" not in key}
        for key in (info.keys() | final.keys()) - {TASK_REWARD}:
            absent = np.zeros_like(info.get(key, final.get(key)))
            if np.shape(absent)[:1] == ended.shape:
                info[key] = np.where(ended, final.get(key, absent).T, info.get(key, absent).T).T
        self.info = info

    def _flatten(self, observations: Any) -> np.ndarray:
        flat = self._env.observation_space
        if isinstance(observations, np.ndarray) and observations.dtype.kind == "f":
            return observations.astype(flat.dtype).reshape(self.size, *flat.shape)
        space = batch_space(self._task.single_observation_space, self.size)
        return np.array([self._env.flatten(row) for row in iterate(space, observations)])

    def _misdeclared(self, fault: str) -> TaskError:
        mode = "metadata['autoreset_mode'] = AutoresetMode.SAME_STEP"
        return TaskError(f"{name_of(self._task)} {fault} {mode}")


class VectorGroup(GeneralGroup):
    """Copy i of the vector environment stands for copy i of the round."""

    def play(
        self, job: Round, running: Starts, act: Act, relay: Relay | None
    ) -> tuple[list[Tape], list[Span]]:
        made = self.copies.get(0, self._seed)
        stepper, now, spans = Stepper(made.env), 0, []
        seen, taken, paid = tapes = [Tape(), Tape(), Tape()]
        numbers = {copy: number for copy, (number, _) in running.items()}
        lengths = {copy: list[int]() for copy in running}
        began, is_wanted = np.full(stepper.size, math.inf), np.zeros(stepper.size, bool)
        is_wanted[list(running)], self._steps, self._spans = True, [], {}
        while numbers:
            is_live = began < math.inf
            if not (is_live.any() or (now and (stepper.is_fresh & is_wanted).any())):
                made.seed(seed := job.episode_seeds[min(numbers.values())] % 2**31, None)
                stepper.reset(seed)
            if stepper.is_fresh.any():
                began[stepper.is_fresh & is_wanted & ~is_live] = now
            seen.append(stepper.observations)
            taken.append(actions := act(stepper.observations))
            reached, rewards, terminated, ended = stepper.step(actions)
            paid.append(rewards)
            self._steps.append(stepper.info)
            now += 1
            for copy in ((began <= now - job.horizon) | (ended & (began < now))).nonzero()[0]:
                ending = StepType.TERMINAL if terminated[copy] else StepType.TIMEOUT
                steps, number = slice(int(began[copy]), now), numbers.pop(copy)
                spans.append(Span(number, copy, steps, reached[copy].copy(), ending))
                self._spans[job.first + number], began[copy] = spans[-1], math.inf
                lengths[copy].append(now - steps.start)
                pauses = job.pace and job.pace.pauses(lengths[copy], sum(lengths[copy]))
                is_wanted[copy] = number + job.n_copies < len(job.episode_seeds) and not pauses
                if is_wanted[copy]:
                    numbers[copy] = number + job.n_copies
            if relay and not (numbers and now % job.interval):
                going = [
                    Span(n, copy, slice(int(began[copy]), now), reached[copy], StepType.TIMEOUT)
                    for copy, n in numbers.items()
                    if began[copy] < now
                ]
                act = relay(now, tapes, spans, going)
        return tapes, spans

    def account(
        self, numbers: list[int], lengths: np.ndarray, actions: np.ndarray, records: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Column]]:
        spans, size = [self._spans[n] for n in numbers], self.envs[0].task.num_envs
        times = np.concatenate([np.arange(span.steps.start, span.steps.stop) for span in spans])
        rows, found = np.repeat([span.copy for span in spans], lengths), dict[str, Column]()
        for key in set().union(*self._steps):
            group, slash, name = key.rpartition("/")
            given = {t: info[key] for t, info in enumerate(self._steps) if key in info}
            shapes = {np.shape(value) for value in given.values()}
            if name.startswith("_") or len(shapes) > 1 or shapes.pop()[:1] != (size,):
                continue
            # Gymnasium marks the copies that gave a value under the same key with an underscore.
            has = np.zeros((len(self._steps), size), bool)
            for t in given:
                has[t] = self._steps[t].get(f"{group}{slash}_{name}", True)
            where = has[times, rows].nonzero()[0]
            places = np.searchsorted(list(given), times[where])
            found[key] = where, np.array(list(given.values()))[places, rows[where]]
        return records, found

    def reset_infos(self, numbers: list[int]) -> dict[str, Column]:
        return {}
