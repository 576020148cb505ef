"""The vector path: one Gymnasium vector environment, such as EnvPool's, holds all the copies.

They all step at once, whether or not an episode is wanted of them. As on the general path, a
copy's episodes are allotted before it starts, so short ones are not favoured. What it does after
them, or past the horizon, is thrown away.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing, nullcontext
from typing import Any

import numpy as np
from garage import StepType
from gymnasium.vector.utils import batch_space, iterate

from shsodm_garage.envs.contract import TaskError, autoreset_mode, name_of, sub_tasks, time_limit
from shsodm_garage.envs.environment import GymnasiumEnv
from shsodm_garage.envs.infos import Column, Info, stack
from shsodm_garage.envs.streams import GlobalStreams
from shsodm_garage.envs.wrappers import TASK_REWARD, spy, under_reward_normaliser
from shsodm_garage.sampling.copies import Copy
from shsodm_garage.sampling.general import Group, Span, Transition, join
from shsodm_garage.sampling.independence import check_independent
from shsodm_garage.sampling.job import Job

FINAL_OBSERVATION = {"final_obs", "final_observation"}  # The second is its name before version 1.


class VectorGroup(Group):
    """A vector environment's steps, with the same meaning in each of its autoreset modes."""

    def __init__(self, env: GymnasiumEnv) -> None:
        super().__init__(env)
        self._is_sync = bool(sub_tasks(env.task))

    def check_independent(self, job: Job) -> None:
        """Of a `SyncVectorEnv`'s copies, if the policy fits them. Others are out of our reach."""
        if not self._is_sync:
            return
        with closing(self.copies.make(0, job.seed).env) as env:
            pair = [GymnasiumEnv(x, time_limit(x) or job.horizon) for x in sub_tasks(env.task)[:2]]
            if _shapes(pair[0]) == _shapes(env):
                check_independent([Copy(x, [x]) for x in pair], job.actor.seeded, job.horizon)

    def begin(self, job: Job, streams: GlobalStreams | None) -> None:
        self._job = job
        self._copy = self.copies.get(0, job.seed)
        self._task: Any = self._copy.env.task
        self._size = int(self._task.num_envs)
        self._mode = autoreset_mode(self._task)
        self._unnormalised = under_reward_normaliser(self._task)
        self._fresh: list[int] = []  # The copies that show an episode's first observation.
        self._time = 0
        # By key: a time, the copies that gave a value then, and a value for every copy.
        self._entries: dict[str, list[tuple[int, np.ndarray, np.ndarray]]] = defaultdict(list)
        if self._mode == "SameStep":
            info = self._task.unwrapped.reset(seed=job.action_seed % 2**31)[1]
            self._reset_keys = {key for key, *_ in self._columns(info, True)}

    def start(self, waiting: Mapping[int, int], running: Collection[int]) -> Iterable[int]:
        fresh = [copy for copy in self._fresh if copy in waiting]
        if running or fresh:
            return fresh
        seed = self._job.episode_seeds[min(waiting.values())] % 2**31
        self._copy.seed(seed, 0)
        self.observations = self._flatten(self._task.reset(seed=seed)[0])
        self._resetting: list[int] = []
        return list(waiting)

    def step(self, actions: np.ndarray, running: Collection[int]) -> Transition:
        ready = self._copy.env.actions.to_task_array(actions)
        with spy(self._unnormalised, "step", 1) if self._unnormalised else nullcontext() as raw:
            observations, rewards, terminated, truncated, info = self._task.step(ready)
        info = self._as_dict(info)
        if raw:
            info = info | {TASK_REWARD: np.sum(raw, 0, float)}
        self.observations = reached = self._flatten(observations)
        is_done = np.logical_or(terminated, truncated)
        self._fresh = done = is_done.nonzero()[0].tolist()
        final_keys = FINAL_OBSERVATION & info.keys()
        if done and bool(final_keys) != (self._mode == "SameStep"):
            raise TaskError(
                f"{name_of(self._task)}'s autoreset_mode is {self._mode}, but an episode's last "
                "info must hold final_obs in the mode SameStep, and in no other"
            )
        entries = list(self._columns(info, True))
        if self._mode == "NextStep":  # The step after an ending ignores its action, and resets.
            self._fresh = self._resetting
            self._resetting = [copy for copy in done if copy not in self._fresh]
        elif done and self._mode == "SameStep":
            finals = info[min(final_keys)]
            is_batch = isinstance(finals, dict | tuple)
            finals = list(self._unbatch(finals)) if is_batch else finals
            reached = reached.copy()
            reached[done] = [self._copy.env.flatten(finals[copy]) for copy in done]
            # Such a copy's info is its reset's, beside what wrappers further out have added.
            entries = [
                (key, has & ~is_done if key in self._reset_keys else has, values)
                for key, has, values in entries
            ]
            entries += self._columns(info.get("final_info", {}), is_done)
        elif done:
            firsts = self._flatten(self._task.reset(options={"reset_mask": is_done.copy()})[0])
            self.observations = np.where(is_done[:, None], firsts, reached)
        for key, has, values in entries:
            self._entries[key].append((self._time, has, values))
        self._time += 1
        ended = {
            copy: StepType.TERMINAL if terminated[copy] else StepType.TIMEOUT
            for copy in done
            if copy in running
        }
        return reached, np.array(rewards, float), ended

    def step_infos(self, spans: list[Span]) -> dict[str, Column]:
        found: dict[str, Column] = {}
        copies = np.repeat(
            [span.copy for span in spans], [span.stop - span.start for span in spans]
        )
        for key, entries in self._entries.items():
            latest = np.full((self._size, self._time), -1)  # Each value's place in `entries`.
            for index, (time, has, _) in enumerate(entries):
                np.copyto(latest[:, time], index, where=has)
            chosen = join(spans, latest)
            where = np.flatnonzero(chosen >= 0)
            values = stack([entry[2] for entry in entries], "O")
            if values is not None and len(where):
                values = values[chosen[where], copies[where]]
                found[key] = where, stack(values.tolist()) if values.dtype == object else values
        self._entries.clear()
        return found

    def reset_infos(self, spans: list[Span]) -> dict[str, Column]:
        return {}

    def _as_dict(self, info: Info | Iterable[Info | None]) -> Info:
        """An info for each copy, as from `DictInfoToList`, goes back to one array for each key."""
        if isinstance(info, dict):
            return info
        merged: Info = {}
        for copy, row in enumerate(info):
            self._task._add_info(merged, row or {}, copy)
        return merged

    def _columns(
        self, info: Info, mask: np.ndarray | bool, prefix: str = ""
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each key, the copies that gave it, and the values. Gymnasium marks those under _key."""
        info = self._as_dict(info)
        for key, values in info.items():
            if str(key).startswith("_") or key in FINAL_OBSERVATION or key == "final_info":
                continue
            has = np.logical_and(mask, info.get(f"_{key}", True))
            if isinstance(values, dict):
                yield from self._columns(values, has, f"{prefix}{key}/")
            else:
                array = stack(values, "O")  # Gymnasium keeps text and NumPy's bools as objects.
                if array is not None and array.shape[:1] == (self._size,):
                    yield f"{prefix}{key}", has, array

    def _flatten(self, observations: object) -> np.ndarray:
        env = self._copy.env
        if isinstance(observations, np.ndarray) and observations.dtype.kind == "f":
            flat = env.observation_space
            return observations.astype(flat.dtype).reshape(self._size, *flat.shape)
        return np.array(list(map(env.flatten, self._unbatch(observations))))

    def _unbatch(self, observations: object) -> Iterator[object]:
        return iterate(batch_space(self._task.single_observation_space, self._size), observations)


def _shapes(env: GymnasiumEnv) -> tuple[object, object]:
    return env.observation_space.shape, env.action_space
