"""Steps a locomotion task through MuJoCo itself.

Gymnasium still builds the task and resets it. A step gives only what the policy waits for, the
observations and the ends. Rewards and infos are computed for a whole round at once.
"""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import mujoco
import numpy as np
from garage import StepType

from shsodm_garage.envs.environment import GymnasiumEnv
from shsodm_garage.envs.infos import Column
from shsodm_garage.sampling.groups import GeneralGroup, Transition
from shsodm_garage.sampling.mujoco.profiler import profiler_off

Range = tuple[float, float]
ANY: Range = (-np.inf, np.inf)


class Locomotion(GeneralGroup):
    """A reward for forward speed and staying up, less the costs of controls and contacts.

    A subclass describes one robot, in both versions. Weights and limits are read from the task, so
    its keyword arguments hold.

    Attributes:
        at: For each of `FIELDS`, its columns in a state row, in the field's own shape.
    """

    MAY_DRAW = False
    FIELDS: tuple[str, ...] = ("qpos", "qvel")  # Of MjData, copied side by side into a state row.
    DIRECTIONS = 1  # In which it can travel: along x, or over the plane.
    # Gymnasium's default weights, which stand in where a task has no such setting.
    SPEED_WEIGHT, ALIVE_BONUS, CONTROL_COST = 1.0, 0.0, 0.0
    INFO_V4: str  # The keys of `terms` that an info has, between spaces.
    INFO_V5: str

    def __init__(self, env: GymnasiumEnv, n_copies: int) -> None:
        super().__init__(env)
        self.task = task = self.copies.get(0, 0).env.task.unwrapped
        self.version = int(type(task).__module__[-1])
        self._to_controls, self._frames = env.actions.to_task_flat, task.frame_skip
        self.at, width = {}, 0
        for field in self.FIELDS:
            array = getattr(task.data, field)
            self.at[field] = width + np.arange(array.size).reshape(array.shape)
            width += array.size
        self._observed, *self._clips = _spread(self.observed())
        self._is_clipped = np.isfinite(self._clips).any()
        self._vital, self._floor, self._ceiling = _spread(self.vitals())
        self._can_fall = self.setting("terminate_when_unhealthy", False)
        self._views = [[np.zeros(width)]] * n_copies
        self._all_views: dict[int, list[np.ndarray]] = {}  # By the number of rows.
        self._data: dict[int, tuple[Any, memoryview, slice]] = {}
        self._firsts: dict[int | None, np.ndarray] = {}

    def setting(self, name: str, default: Any = None) -> Any:
        return getattr(self.task, f"_{name}", default)

    def observed(self) -> list[tuple[np.ndarray, Range]]:
        """The columns of an observation, and the range that each is clipped to."""
        hidden = self.DIRECTIONS * bool(self.setting("exclude_current_positions_from_observation"))
        return [(self.at["qpos"][hidden:], ANY), (self.at["qvel"], ANY)]

    def vitals(self) -> list[tuple[np.ndarray, Range]]:
        """Columns that lie strictly inside these ranges while the robot is healthy."""
        return []

    def place(self, states: np.ndarray) -> np.ndarray:
        """The point whose speed is rewarded, (N, DIRECTIONS)."""
        return states[:, : self.DIRECTIONS]

    def control_cost(self, controls: np.ndarray) -> np.ndarray:
        weight = self.setting("ctrl_cost_weight", self.CONTROL_COST)
        return weight * np.add.reduce(controls * controls, 1)

    def contact_cost(self, states: np.ndarray) -> np.ndarray | None:
        return None

    def terms(self, states: np.ndarray, before: np.ndarray, controls: np.ndarray) -> dict[str, Any]:
        """The reward, and all that an info may hold, from the states and positions before."""
        position = self.place(states)
        velocity = (position - before) / self.task.dt
        forward = self.setting("forward_reward_weight", self.SPEED_WEIGHT) * velocity[:, 0]
        # Version 4 pays for the step that ends an episode too.
        is_paid = self._inside(states) | bool(self.version == 4 and self._can_fall)
        survive = is_paid * self.setting("healthy_reward", self.ALIVE_BONUS)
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

    def reset(self, copy: int, seed: int, number: int | None = None) -> np.ndarray:
        observation = super().reset(copy, seed, number)
        if copy not in self._data:
            task = self.envs[copy].task.unwrapped
            data, size = task.data, task.model.nu
            self._model = task.model  # Any copy's will do, and one for all spares the cache.
            self._data[copy] = data, data.ctrl.data, slice(copy * size, (copy + 1) * size)
            self._views[copy] = [getattr(data, field).reshape(-1) for field in self.FIELDS]
            self._all_views.clear()
        self._firsts[number] = np.concatenate(self._views[copy])
        return observation

    def advance(self, actions: np.ndarray, live: list[int]) -> Transition:
        controls = self._controls(actions).astype(float).ravel().data
        model, frames, needs_forces = self._model, self._frames, "cfrc_ext" in self.at
        for copy in live:
            data, control, span = self._data[copy]
            control[:] = controls[span]
            mujoco.mj_step(model, data, frames)
            if needs_forces:
                mujoco.mj_rnePostConstraint(model, data)
        states, ended = self._states(len(actions)), {}
        if self._can_fall:
            healthy = self._inside(states).tolist()
            ended = {copy: StepType.TERMINAL for copy in live if not healthy[copy]}
        return self.observe(states), states, ended

    def step(self, actions: np.ndarray, live: list[int]) -> Transition:
        """As `advance`, with the rewards themselves."""
        before = self.place(self._states(len(actions)))
        with profiler_off():
            observations, states, ended = self.advance(actions, live)
        return observations, self.terms(states, before, self._controls(actions))["reward"], ended

    def account(
        self, numbers: list[int], lengths: np.ndarray, actions: np.ndarray, records: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Column]]:
        firsts = np.array([self._firsts.pop(number) for number in numbers])
        before = np.roll(self.place(records), 1, 0)
        before[lengths.cumsum() - lengths] = self.place(firsts)
        terms = self.terms(records, before, self._controls(actions))
        keys = self.INFO_V4 if self.version == 4 else self.INFO_V5
        return terms["reward"], {key: (None, terms[key]) for key in keys.split()}

    def rewards(self, number: int, actions: np.ndarray, records: np.ndarray) -> np.ndarray:
        count = len(actions)
        states = np.concatenate([[self._firsts[number]], records[-count - 1 :]])[-count - 1 :]
        return self.terms(states[1:], self.place(states[:-1]), self._controls(actions))["reward"]

    def is_faithful(self) -> bool:
        """Try it both ways, as a patch or a later Gymnasium may have changed the task.

        One trial is long enough to meet the ground. Each other starts past one end of one of the
        robot's `vitals`, so that it falls in every way that it can.
        """
        actions = np.linspace(-1, 1, self.task.model.nu, dtype=np.float32)[None]
        bounds = zip(self._vital, self._floor - 0.1, self._ceiling + 0.1, strict=True)
        falls = [(at, end, 1) for at, *ends in bounds for end in ends if np.isfinite(end)]

        def trail(step: Callable[[np.ndarray, list[int]], Transition]) -> np.ndarray:
            steps, task = [], self.task
            for column, value, length in [(0, 0.0, 40), *falls]:
                self.reset(0, 0)
                state = task.state_vector()
                state[column] = value
                task.set_state(*np.split(state, [task.model.nq]))
                steps += [step(actions, [0]) for _ in range(length)]
            return np.concatenate(
                [[*seen[0], *paid, end.get(0) is StepType.TERMINAL] for seen, paid, end in steps]
            )

        with closing(self):
            ours, theirs = trail(self.step), trail(super().advance)
        return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=1e-12)

    def _controls(self, actions: np.ndarray) -> np.ndarray:
        return self._to_controls(actions).astype(np.float32, copy=False)

    def _states(self, rows: int) -> np.ndarray:
        if rows not in self._all_views:
            self._all_views[rows] = [view for views in self._views[:rows] for view in views]
        return np.concatenate(self._all_views[rows]).reshape(rows, -1)

    def _inside(self, states: np.ndarray) -> np.ndarray:
        values = states.take(self._vital, 1)
        return np.logical_and.reduce((self._floor < values) & (values < self._ceiling), 1)


def _spread(parts: list[tuple[np.ndarray, Range]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flat arrays of the columns, and of the two ends of each one's range."""
    rows = [(column, *ends) for columns, ends in parts for column in np.ravel(columns)]
    columns, low, high = np.array(rows, float).reshape(-1, 3).T.copy()
    return columns.astype(np.intp), low, high
