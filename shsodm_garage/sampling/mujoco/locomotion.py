"""Gymnasium's locomotion tasks, each described once for `-v4` and `-v5`."""

import re
from contextlib import suppress

import numpy as np
from garage import Environment
from gymnasium.wrappers import OrderEnforcing, TimeLimit

from shsodm_garage.envs.contract import is_vector
from shsodm_garage.envs.environment import GymnasiumEnv
from shsodm_garage.envs.infos import Info
from shsodm_garage.envs.makers import FromId
from shsodm_garage.envs.survey import layers
from shsodm_garage.sampling.general import Group
from shsodm_garage.sampling.mujoco.direct import ANY, Locomotion, Range
from shsodm_garage.sampling.vector import VectorGroup

LINE = "x_position x_velocity"
PLANE = f"{LINE} y_position y_velocity distance_from_origin"
REWARDS = "reward_forward reward_ctrl"


class HalfCheetah(Locomotion):
    INFO_V4 = f"{LINE} reward_run reward_ctrl"
    INFO_V5 = f"{LINE} {REWARDS}"


class Swimmer(Locomotion):
    DIRECTIONS = 2
    INFO_V4 = f"{PLANE} reward_fwd forward_reward reward_ctrl"
    INFO_V5 = f"{PLANE} {REWARDS}"


class Walker2d(Locomotion):
    INFO_V4 = LINE
    INFO_V5 = f"{LINE} z_distance_from_origin {REWARDS} reward_survive"

    def observed(self) -> list[tuple[np.ndarray, Range]]:
        return [super().observed()[0], (self.at["qvel"], (-10, 10))]

    def healthy_ranges(self) -> list[tuple[np.ndarray, Range]]:
        height, angle = self.at["qpos"][1:3]
        return [
            (height, self.setting("healthy_z_range")),
            (angle, self.setting("healthy_angle_range")),
        ]


class Hopper(Walker2d):
    def healthy_ranges(self) -> list[tuple[np.ndarray, Range]]:
        rest = np.concatenate([self.at["qpos"][2:], self.at["qvel"]])
        return [*super().healthy_ranges(), (rest, self.setting("healthy_state_range"))]


class Ant(Locomotion):
    FIELDS = ("qpos", "qvel", "cfrc_ext", "xpos")
    DIRECTIONS = 2
    INFO_V4 = f"{PLANE} {REWARDS} reward_survive forward_reward"
    INFO_V5 = f"{PLANE} {REWARDS} reward_survive reward_contact"

    def observed(self) -> list[tuple[np.ndarray, Range]]:
        if not self.setting("include_cfrc_ext_in_observation", self.setting("use_contact_forces")):
            return super().observed()
        forces = self.at["cfrc_ext"][1:] if self.version == 5 else self.at["cfrc_ext"]
        return [*super().observed(), (forces, self.setting("contact_force_range"))]

    def healthy_ranges(self) -> list[tuple[np.ndarray, Range]]:
        low, high = map(float, self.setting("healthy_z_range"))  # Here the ends are healthy too.
        heights = np.nextafter(low, -np.inf), np.nextafter(high, np.inf)
        return [(self.at["qpos"], ANY), (self.at["qvel"], ANY), (self.at["qpos"][2], heights)]

    def position(self, states: np.ndarray) -> np.ndarray:
        body = self.task.model.body(self.setting("main_body", "torso")).id
        return states.take(self.at["xpos"][body, :2], 1)

    def contact_cost(self, states: np.ndarray) -> np.ndarray | None:
        if not self.setting("use_contact_forces", True):
            return None
        forces = states.take(self.at["cfrc_ext"].ravel(), 1).clip(
            *self.setting("contact_force_range")
        )
        return self.setting("contact_cost_weight") * np.square(forces).sum(1)

    def terms(self, states: np.ndarray, before: np.ndarray, controls: np.ndarray) -> Info:
        terms = super().terms(states, before, controls)
        if self.setting("use_contact_forces"):  # Version 4 reports this cost under that name.
            terms["reward_ctrl"] = terms["reward_contact"]
        return terms


class Humanoid(Locomotion):
    FIELDS = (
        *("qpos", "qvel", "cinert", "cvel", "qfrc_actuator", "cfrc_ext"),
        *("xipos", "ten_length", "ten_velocity"),
    )
    DIRECTIONS = 2
    INFO_V4 = f"{PLANE} reward_linvel forward_reward reward_quadctrl reward_alive"
    INFO_V5 = f"{PLANE} {REWARDS} reward_survive reward_contact tendon_length tendon_velocity"

    def observed(self) -> list[tuple[np.ndarray, Range]]:
        # Version 5 leaves out the world's row and the free joint's forces, which are always 0.
        zeros = {"cinert": 1, "cvel": 1, "qfrc_actuator": 6, "cfrc_ext": 1}
        return super().observed() + [
            (self.at[field][rows if self.version == 5 else 0 :], ANY)
            for field, rows in zeros.items()
            if self.setting(f"include_{field}_in_observation", True)
        ]

    def healthy_ranges(self) -> list[tuple[np.ndarray, Range]]:
        return [(self.at["qpos"][2], self.setting("healthy_z_range"))]

    def position(self, states: np.ndarray) -> np.ndarray:
        """The centre of mass."""
        masses = self.task.model.body_mass
        places = states.take(self.at["xipos"], 1)
        return np.einsum("b,nbj->nj", masses, places)[:, :2] / masses.sum()

    def control_cost(self, controls: np.ndarray) -> np.ndarray:
        return super().control_cost(controls.astype(np.float64))

    def contact_cost(self, states: np.ndarray) -> np.ndarray | None:
        if self.version == 4:
            return None
        squares = np.square(states.take(self.at["cfrc_ext"].ravel(), 1)).sum(1)
        cost = self.setting("contact_cost_weight") * squares
        return cost.clip(*self.setting("contact_cost_range"))

    def terms(self, states: np.ndarray, before: np.ndarray, controls: np.ndarray) -> Info:
        return super().terms(states, before, controls) | {
            "tendon_length": states.take(self.at["ten_length"], 1),
            "tendon_velocity": states.take(self.at["ten_velocity"], 1),
        }


ROBOTS = (Ant, HalfCheetah, Hopper, Humanoid, Swimmer, Walker2d)
TASKS = {f"{robot.__name__}-v{version}": robot for robot in ROBOTS for version in (4, 5)}


def family(env: Environment) -> type[Locomotion] | None:
    """The description of `env`, if it is one of these tasks made by id, unwrapped and unchanged."""
    if type(env) is not GymnasiumEnv or not isinstance(env.history.maker, FromId):
        return None
    *wrappers, task = layers(env.task)
    is_plain = all(type(wrapper) in (TimeLimit, OrderEnforcing) for wrapper in wrappers)
    if not is_plain or env.history.changes or task.render_mode == "human":
        return None
    # By the class's own module, since any id may be registered for any class.
    name = re.fullmatch(r"gymnasium\.envs\.mujoco\.\w+_(v\d)", type(task).__module__)
    return TASKS.get(type(task).__name__.replace("Env", f"-{name[1]}")) if name else None


def make_group(env: Environment) -> Group:
    """The direct path where it applies and gives what Gymnasium does, and else a general one."""
    if isinstance(env, GymnasiumEnv) and is_vector(env.task):
        return VectorGroup(env)
    robot = family(env)
    with suppress(AttributeError, TypeError, ValueError):  # A later Gymnasium may differ.
        if robot and robot(env).is_faithful():
            return robot(env)
    return Group(env)
