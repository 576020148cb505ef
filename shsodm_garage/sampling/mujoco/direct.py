"""Steps a locomotion task through MuJoCo itself.

Gymnasium still builds the task and resets it. A step gives only what the policy waits for, the
observations and the ends. Rewards and infos are computed for a whole rollout at once.
"""

from collections.abc import Callable, Collection
from contextlib import closing
from typing import Any

import mujoco
import numpy as np
from garage import StepType

from shsodm_garage.envs.environment import GymnasiumEnv
from shsodm_garage.envs.infos import Column, Info
from shsodm_garage.sampling.general import Group, Span, Transition, join
from shsodm_garage.sampling.job import Job

Range = tuple[float, float]
ANY: Range = (-np.inf, np.inf)


class Locomotion(Group):
    """A reward for forward speed and staying up, less the costs of controls and contacts.

    A subclass describes one robot, in both versions. Weights and limits are read from the task, so
    its keyword arguments hold.

    Attributes:
        at: For each of `FIELDS`, its columns in a state row, in the field's own shape.
    """

    MAY_DRAW = False
    FIELDS: tuple[str, ...] = ("qpos", "qvel")  # Of MjData, copied side by side into a state row.
    DIRECTIONS = 1  # In which it can travel: along x, or over the plane.
    INFO_V4: str  # The keys of `terms` that an info has, between spaces.
    INFO_V5: str

    def __init__(self, env: GymnasiumEnv) -> None:
        super().__init__(env)
        self.task = self.copies.get(0, 0).env.task.unwrapped
        self.version = int(type(self.task).__module__[-1])
        self._to_controls = env.actions.to_task_flat
        self.at = {}
        width = 0
        for field in self.FIELDS:
            array = getattr(self.task.data, field)
            self.at[field] = width + np.arange(array.size).reshape(array.shape)
            width += array.size
        self._observed, *self._clips = _spread(self.observed())
        self._is_clipped = np.isfinite(self._clips).any()
        self._monitored, self._floor, self._ceiling = _spread(self.healthy_ranges())
        self._can_fall = self.setting("terminate_when_unhealthy", False)
        self._data: dict[int, tuple[mujoco.MjData, memoryview, slice]] = {}
        self._views: dict[int, list[memoryview]] = {}  # Of each copy's `FIELDS`.
        self._all_views: dict[int, list[memoryview]] = {}  # By the number of rows.
        self._first_states: dict[int, np.ndarray] = {}  # By episode.

    def setting(self, name: str, default: object = None) -> Any:
        return getattr(self.task, f"_{name}", default)

    def observed(self) -> list[tuple[np.ndarray, Range]]:
        """The columns of an observation, and the range that each is clipped to."""
        hidden = self.DIRECTIONS * bool(self.setting("exclude_current_positions_from_observation"))
        return [(self.at["qpos"][hidden:], ANY), (self.at["qvel"], ANY)]

    def healthy_ranges(self) -> list[tuple[np.ndarray, Range]]:
        """Columns that lie strictly inside these ranges while the robot is healthy."""
        return []

    def position(self, states: np.ndarray) -> np.ndarray:
        """The point whose speed is rewarded, (N, DIRECTIONS)."""
        return states[:, : self.DIRECTIONS]

    def control_cost(self, controls: np.ndarray) -> np.ndarray:
        return self.setting("ctrl_cost_weight") * np.add.reduce(controls * controls, 1)

    def contact_cost(self, states: np.ndarray) -> np.ndarray | None:
        return None

    def terms(self, states: np.ndarray, before: np.ndarray, controls: np.ndarray) -> Info:
        """The reward, and all that an info may hold, from the states and positions before."""
        position = self.position(states)
        velocity = (position - before) / self.task.dt
        forward = self.setting("forward_reward_weight", 1.0) * velocity[:, 0]
        # Version 4 pays for the step that ends an episode too.
        is_alive = self._is_healthy(states) | bool(self.version == 4 and self._can_fall)
        survive = is_alive * self.setting("healthy_reward", 0.0)
        control, contact = self.control_cost(controls), self.contact_cost(states)
        shown = position if self.version == 4 else states[:, : self.DIRECTIONS]
        return {
            "reward": forward + survive - (control if contact is None else control + contact),
            **dict.fromkeys(("reward_survive", "reward_alive"), survive),
            **dict.fromkeys(("reward_forward", "forward_reward", "reward_fwd"), forward),
            **dict.fromkeys(("reward_run", "reward_linvel"), forward),
            **dict.fromkeys(("reward_ctrl", "reward_quadctrl"), -control),
            "reward_contact": None if contact is None else -contact,
            **dict(zip(("x_position", "y_position"), shown.T, strict=False)),
            **dict(zip(("x_velocity", "y_velocity"), velocity.T, strict=False)),
            "distance_from_origin": np.linalg.norm(shown, axis=1),
            "z_distance_from_origin": states[:, 1] - self.task.init_qpos[1],
        }

    def observe(self, states: np.ndarray) -> np.ndarray:
        observations = states.take(self._observed, 1)
        if self._is_clipped:
            low, high = self._clips
            np.minimum(np.maximum(observations, low, out=observations), high, out=observations)
        return observations

    def check_independent(self, job: Job) -> None:
        """Each copy has an MjData of its own."""

    def reset(self, copy: int, number: int) -> np.ndarray:
        observation = super().reset(copy, number)
        if copy not in self._data:
            data = self.copies.made[copy].env.task.unwrapped.data
            size = data.ctrl.size
            self._data[copy] = data, data.ctrl.data, slice(copy * size, (copy + 1) * size)
            self._views[copy] = [getattr(data, field).data for field in self.FIELDS]
            self._all_views.clear()
        self._first_states[number] = np.frombuffer(b"".join(self._views[copy]))
        return observation

    def step(self, actions: np.ndarray, running: Collection[int]) -> Transition:
        controls = self._controls(actions).astype(float).ravel().data
        model = self.task.model  # Any copy's will do, and one for all spares the cache.
        frames = self.task.frame_skip
        needs_forces = "cfrc_ext" in self.at
        for copy in running:
            data, control, span = self._data[copy]
            control[:] = controls[span]
            mujoco.mj_step(model, data, frames)
            if needs_forces:
                mujoco.mj_rnePostConstraint(model, data)
        states = self._states(len(actions))
        ended = {}
        if self._can_fall:
            healthy = self._is_healthy(states).tolist()
            ended = {copy: StepType.TERMINAL for copy in running if not healthy[copy]}
        self.observations = self.observe(states)
        return self.observations, states, ended

    def rewards(self, spans: list[Span], actions: np.ndarray, records: np.ndarray) -> np.ndarray:
        states = join(spans, records)
        firsts = [
            records[x.copy, x.start - 1] if x.steps_before else self._first_states[x.number]
            for x in spans
        ]
        before = np.roll(self.position(states), 1, 0)
        lengths = [span.stop - span.start for span in spans]
        before[np.cumsum(lengths) - lengths] = self.position(np.array(firsts))
        self._terms = self.terms(states, before, self._controls(join(spans, actions)))
        return self._terms["reward"]

    def step_infos(self, spans: list[Span]) -> dict[str, Column]:
        self._first_states.clear()
        keys = self.INFO_V4 if self.version == 4 else self.INFO_V5
        return {key: (None, self._terms[key]) for key in keys.split()}

    def is_faithful(self) -> bool:
        """Try it both ways, as a patch or a later Gymnasium may have changed the task.

        One trial is long enough to meet the ground. Each other starts past one end of one of the
        `healthy_ranges`, so that the robot falls in every way that it can.
        """
        task = self.task
        actions = np.linspace(-1, 1, task.model.nu, dtype=np.float32)[None]
        bounds = zip(self._monitored, self._floor - 0.1, self._ceiling + 0.1, strict=True)
        falls = [(at, end, 1) for at, *ends in bounds for end in ends if np.isfinite(end)]

        def directly() -> list[float]:
            before = self.position(self._states(1))
            observations, states, ended = self.step(actions, [0])
            rewards = self.terms(states, before, self._controls(actions))["reward"]
            return [*observations[0], *rewards, bool(ended)]

        def by_gymnasium() -> list[float]:
            observation, reward, terminated, *_ = task.step(self._controls(actions)[0])
            return [*observation, reward, terminated]

        def trial(step: Callable[[], list[float]]) -> np.ndarray:
            rows = []
            for column, value, length in [(0, 0.0, 40), *falls]:
                self.reset(0, 0)
                state = task.state_vector()
                state[column] = value
                task.set_state(*np.split(state, [task.model.nq]))
                rows += [step() for _ in range(length)]
            return np.array(rows)

        self.begin(Job(None, 0, {0: 0}, 1, 40), None)  # type: ignore[arg-type]
        with closing(self.copies):
            return np.allclose(trial(directly), trial(by_gymnasium), rtol=1e-9, atol=1e-12)

    def _controls(self, actions: np.ndarray) -> np.ndarray:
        return self._to_controls(actions).astype(np.float32, copy=False)

    def _states(self, rows: int) -> np.ndarray:
        """A row for each copy. Another worker's shows one of ours."""
        if rows not in self._all_views:
            filler = next(iter(self._views.values()))
            self._all_views[rows] = [x for i in range(rows) for x in self._views.get(i, filler)]
        # Joining bytes takes a fraction of the time that np.concatenate does on many small arrays.
        return np.frombuffer(b"".join(self._all_views[rows])).reshape(rows, -1)

    def _is_healthy(self, states: np.ndarray) -> np.ndarray:
        values = states.take(self._monitored, 1)
        return np.logical_and.reduce((self._floor < values) & (values < self._ceiling), 1)


def _spread(parts: list[tuple[np.ndarray, Range]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flat arrays of the columns, and of the two ends of each one's range."""
    rows = [(column, *ends) for columns, ends in parts for column in np.ravel(columns)]
    columns, low, high = np.array(rows, float).reshape(-1, 3).T.copy()
    return columns.astype(np.intp), low, high
