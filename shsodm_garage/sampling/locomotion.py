"""The paper's four tasks, stepped through MuJoCo with their rewards computed for the batch.

Gymnasium still builds the models and resets them. Only its `step` is replaced.
"""

from typing import Any

import mujoco
import numpy as np
from garage import Environment, StepType

from shsodm_garage.sampling.environment import GymnasiumEnv, settings
from shsodm_garage.sampling.groups import GeneralGroup, Group, Transition
from shsodm_garage.sampling.profiler import profiler_off


class Locomotion(GeneralGroup):
    """A reward for forward speed and staying up, less a cost for the controls."""

    FIELDS: tuple[str, ...] = ("qpos", "qvel")  # Of MjData, copied side by side into a state row.
    SPEED_WEIGHT = 1.0
    ALIVE_BONUS = 0.0
    CONTROL_COST: float

    def __init__(self, env: GymnasiumEnv, n_slots: int) -> None:
        super().__init__(env)
        task: Any = env.task.unwrapped
        self._model, self._frames, self._dt = task.model, task.frame_skip, task.dt
        self._to_controls = env.actions.to_task_flat
        self._states = np.zeros((n_slots, sum(getattr(task.data, f).size for f in self.FIELDS)))
        self._positions = np.zeros(n_slots)
        self._slots: dict[int, tuple[Any, np.ndarray, list[np.ndarray], np.ndarray]] = {}

    def reset(self, slot: int, seed: int) -> np.ndarray:
        observation = super().reset(slot, seed)
        if slot not in self._slots:
            data = self.envs[slot].task.unwrapped.data
            views = [getattr(data, field).reshape(-1) for field in self.FIELDS]
            self._slots[slot] = data, data.ctrl, views, self._states[slot]
        *_, views, state = self._slots[slot]
        np.concatenate(views, out=state)
        self._positions[slot] = self.position(state[None])[0]
        return observation

    def step(self, actions: np.ndarray, live: list[int]) -> Transition:
        controls = self._to_controls(actions).astype(np.float32, copy=False)
        model, needs_forces = self._model, "cfrc_ext" in self.FIELDS
        with profiler_off():
            for slot in live:
                data, control, views, state = self._slots[slot]
                control[:] = controls[slot]
                mujoco.mj_step(model, data, self._frames)
                if needs_forces:
                    mujoco.mj_rnePostConstraint(model, data)
                np.concatenate(views, out=state)
        states, before = self._states[: len(actions)], self._positions[: len(actions)]
        after = self.position(states)
        gain = self.SPEED_WEIGHT * ((after - before) / self._dt) + self.ALIVE_BONUS
        before[:] = after
        healthy = self.is_healthy(states)
        ended = {slot: StepType.TERMINAL for slot in live if not healthy[slot]}
        return self.observe(states), gain - self.control_cost(controls), ended

    def position(self, states: np.ndarray) -> np.ndarray:
        return states[:, 0]

    def control_cost(self, controls: np.ndarray) -> np.ndarray:
        return self.CONTROL_COST * np.add.reduce(controls * controls, 1)

    def is_healthy(self, states: np.ndarray) -> list[bool]:
        return [True] * len(states)

    def observe(self, states: np.ndarray) -> np.ndarray:
        return states[:, 1:].copy()


class HalfCheetah(Locomotion):
    CONTROL_COST = 0.1


class Walker2d(Locomotion):
    ALIVE_BONUS = 1.0
    CONTROL_COST = 1e-3

    def is_healthy(self, states: np.ndarray) -> list[bool]:
        return [0.8 < height < 2 and -1 < angle < 1 for height, angle in states[:, 1:3].tolist()]

    def observe(self, states: np.ndarray) -> np.ndarray:
        observations = super().observe(states)
        velocities = observations[:, self._model.nq - 1 :]
        np.minimum(np.maximum(velocities, -10), 10, out=velocities)
        return observations


class Hopper(Walker2d):
    def is_healthy(self, states: np.ndarray) -> list[bool]:
        extremes = abs(states[:, 2:]).max(1).tolist()
        return [
            0.7 < height < np.inf and -0.2 < angle < 0.2 and extreme < 100
            for (height, angle), extreme in zip(states[:, 1:3].tolist(), extremes, strict=True)
        ]


class Humanoid(Locomotion):
    FIELDS = ("qpos", "qvel", "cinert", "cvel", "qfrc_actuator", "cfrc_ext", "xipos")
    SPEED_WEIGHT = 1.25
    ALIVE_BONUS = 5.0
    CONTROL_COST = 0.1

    def position(self, states: np.ndarray) -> np.ndarray:
        """The centre of mass."""
        masses = self._model.body_mass
        return (states[:, -3 * len(masses) :: 3] * masses).sum(1) / masses.sum()

    def control_cost(self, controls: np.ndarray) -> np.ndarray:
        return super().control_cost(controls.astype(np.float64))

    def is_healthy(self, states: np.ndarray) -> list[bool]:
        return [1 < height < 2 for height in states[:, 2].tolist()]

    def observe(self, states: np.ndarray) -> np.ndarray:
        return states[:, 2 : -3 * self._model.nbody].copy()


TASKS: dict[str, tuple[type[Locomotion], str]] = {
    "HalfCheetah-v4": (HalfCheetah, "half_cheetah_v4"),
    "Hopper-v4": (Hopper, "hopper_v4"),
    "Humanoid-v4": (Humanoid, "humanoid_v4"),
    "Walker2d-v4": (Walker2d, "walker2d_v4"),
}


def make_group(env: Environment, n_slots: int) -> Group:
    """The direct path for the four tasks exactly as Gymnasium ships them, else the general one."""
    if type(env) is GymnasiumEnv and env.task_id in TASKS:
        group, module = TASKS[env.task_id]
        spec = env.task.spec
        if (
            type(env.task.unwrapped).__module__ == f"gymnasium.envs.mujoco.{module}"
            and spec is not None
            and not (spec.kwargs or spec.additional_wrappers)
            and _fingerprint(env) == _fingerprint(GymnasiumEnv(env.task_id))
        ):
            return group(env, n_slots)
    return GeneralGroup(env)


def _fingerprint(env: GymnasiumEnv) -> dict[str, Any]:
    values = settings(env.task)
    model = values.pop("model")
    saved = np.zeros(mujoco.mj_sizeModel(model), np.uint8)
    mujoco.mj_saveModel(model, None, saved)
    return {"model": saved.tobytes(), **{k: np.asarray(v).tolist() for k, v in values.items()}}
