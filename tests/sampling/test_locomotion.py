import sys
from copy import deepcopy

import gymnasium
import mujoco
import numpy as np
import pytest
from garage import StepType
from garage.envs import normalize
from gymnasium.envs.mujoco.hopper_v5 import HopperEnv

from shsodm_garage import GymnasiumEnv
from shsodm_garage.envs.registry import quiet_construction
from shsodm_garage.sampling.actors import MLPActor
from shsodm_garage.sampling.batches import to_batch
from shsodm_garage.sampling.general import Group
from shsodm_garage.sampling.job import Job
from shsodm_garage.sampling.mujoco import profiler
from shsodm_garage.sampling.mujoco.locomotion import TASKS, make_group
from shsodm_garage.sampling.rollout import rollout
from tests.sampling.scripted import sampling

HORIZON = 40
EVERY = {"ctrl_cost_weight": 0.3, "exclude_current_positions_from_observation": False}
WEIGHTED = EVERY | {"forward_reward_weight": 2.5, "reset_noise_scale": 0.05}
LYING = {"terminate_when_unhealthy": False, "healthy_reward": 3.0}
ANT = EVERY | {"contact_cost_weight": 0.1, "contact_force_range": (-2, 0.5)}
KEYWORDS = [
    ("HalfCheetah-v5", WEIGHTED | {"frame_skip": 2}),
    ("Swimmer-v4", WEIGHTED),
    ("Hopper-v4", WEIGHTED | LYING),
    ("Hopper-v5", {"healthy_state_range": (-3, 4), "healthy_angle_range": (-9, 9)}),
    ("Walker2d-v4", {"healthy_z_range": (1.2, 2), "healthy_angle_range": (-0.3, 0.1)}),
    ("Walker2d-v5", WEIGHTED | LYING | {"xml_file": "walker2d.xml"}),
    ("Ant-v4", ANT | {"use_contact_forces": True, "healthy_z_range": (0.45, 0.9)}),
    ("Ant-v5", ANT | {"main_body": "aux_1", "healthy_z_range": (0.45, 0.9)}),
    ("Ant-v5", WEIGHTED | LYING | {"include_cfrc_ext_in_observation": False, "main_body": 3}),
    ("Humanoid-v4", WEIGHTED | LYING),
    ("Humanoid-v5", {"contact_cost_range": (0.1, 0.2), "include_cvel_in_observation": False}),
    ("Humanoid-v5", {f"include_{x}_in_observation": False for x in ("cinert", "qfrc_actuator")}),
    ("Humanoid-v5", WEIGHTED | {"include_cfrc_ext_in_observation": False}),
]


@pytest.mark.parametrize(("name", "keywords"), [(name, {}) for name in TASKS] + KEYWORDS)
def test_direct_path_is_gymnasium_over_whole_episodes(name, keywords):
    env = GymnasiumEnv(name, HORIZON, **keywords)
    group = make_group(env)
    assert isinstance(group, TASKS[name])
    with quiet_construction():
        reference = gymnasium.make(name, HORIZON, **keywords)
    limit = reference.action_space.high
    # Noise alone, from gentle to far out of bounds.
    layer = np.zeros((env.observation_space.flat_dim, len(limit)), np.float32)
    actor = MLPActor([(layer, layer[0])], None, np.geomspace(0.3, 3, len(limit), dtype="f"))
    batch = to_batch(rollout(group, Job(actor, 0, dict(enumerate(range(5))), 2, HORIZON)), env.spec)
    for seed, episode in enumerate(batch.split()):
        first, first_info = deepcopy(reference.reset(seed=seed))
        steps = [deepcopy(reference.step(limit * x.clip(-1, 1))) for x in episode.actions]
        observations, rewards, fell, timed_out, infos = zip(*steps, strict=True)
        np.testing.assert_array_equal(episode.observations, [first, *observations[:-1]])
        np.testing.assert_array_equal(episode.last_observations[0], observations[-1])
        np.testing.assert_allclose(episode.rewards, rewards, rtol=0, atol=1e-12)
        assert [kind is StepType.TERMINAL for kind in episode.step_types] == list(fell)
        assert fell[-1] or timed_out[-1]
        for ours, theirs in (
            (episode.env_infos, infos),
            (episode.episode_infos_by_episode, [first_info]),
        ):
            assert ours.keys() == theirs[0].keys()
            for key, values in ours.items():
                np.testing.assert_allclose(values, [info[key] for info in theirs], 0, 1e-12)
    if name.startswith(("Hopper", "Walker2d", "Humanoid")) or "healthy_z_range" in keywords:
        assert batch.terminals.any() == keywords.get("terminate_when_unhealthy", True)


def test_ant_is_healthy_at_the_very_ends_of_its_range():
    group = make_group(GymnasiumEnv("Ant-v5"))
    states = np.zeros((5, 200))
    states[:, 2], states[4, 20] = [0.2, 1, 0.2 - 1e-12, 1 + 1e-12, 0.5], np.inf
    assert group._is_healthy(states).tolist() == [True, True, False, False, False]


@pytest.mark.skipif(sys.platform == "win32", reason="the profiler stays on there")
def test_the_profiler_is_off_for_our_steps_alone():
    with sampling(GymnasiumEnv("Hopper-v4", 1)) as sampler:
        sampler.obtain_episodes(1)
        (task,) = sampler.gather(lambda task: task.unwrapped)
    timer = task.data.timer[mujoco.mjtTimer.mjTIMER_STEP]
    assert (timer.number, timer.duration) == (task.frame_skip, 0)
    mujoco.mj_step(task.model, task.data, 100)
    assert (timer.duration > 0) == bool(profiler._TIMER.value)  # Old bindings install no timer.


def edited(change):
    env = GymnasiumEnv("Hopper-v4")
    change(env)
    return env


OTHERS = {
    "another task": lambda: GymnasiumEnv("Reacher-v5"),
    "an instance": lambda: GymnasiumEnv(GymnasiumEnv("Hopper-v4").task),
    "a factory": lambda: GymnasiumEnv(lambda: gymnasium.make("Hopper-v5")),
    "a garage wrapper": lambda: normalize(GymnasiumEnv("Hopper-v4")),
    "a wrapper": lambda: edited(
        lambda e: setattr(e, "task", gymnasium.wrappers.ClipAction(e.task))
    ),
    "a new weight": lambda: edited(
        lambda e: e.apply(lambda task: setattr(task.unwrapped, "_healthy_reward", 2.0))
    ),
    "new physics": lambda: edited(
        lambda e: e.apply(lambda task: task.unwrapped.model.opt.gravity.fill(0))
    ),
    "a named wrapper": lambda: GymnasiumEnv("Hopper-v4", wrappers=["ClipAction"]),
}


@pytest.mark.parametrize("name", OTHERS)
def test_anything_else_takes_the_general_path(name):
    assert type(make_group(OTHERS[name]())) is Group


def test_a_patched_task_takes_the_general_path(monkeypatch):
    monkeypatch.setattr(HopperEnv, "control_cost", lambda self, action: 0.5)
    assert type(make_group(GymnasiumEnv("Hopper-v5"))) is Group


@pytest.mark.parametrize("name", ["Ant-v4", "Ant-v5", "Humanoid-v5", "Hopper-v5", "Walker2d-v4"])
@pytest.mark.parametrize("fault", ["a fine", "no end"])
def test_a_task_that_differs_only_when_it_falls_takes_the_general_path(monkeypatch, name, fault):
    kind = GymnasiumEnv(name).task.unwrapped.__class__
    usual = kind.step

    def step(self, action):
        observation, reward, fell, *rest = usual(self, action)
        if fault == "a fine":
            return observation, reward - fell, fell, *rest
        return observation, reward, False, *rest

    monkeypatch.setattr(kind, "step", step)
    assert type(make_group(GymnasiumEnv(name))) is Group


def test_playing_a_task_is_no_edit():
    env = GymnasiumEnv("Hopper-v5")
    env.reset()
    while not env.step(np.ones(3)).last:
        pass
    assert isinstance(make_group(env), TASKS["Hopper-v5"])
