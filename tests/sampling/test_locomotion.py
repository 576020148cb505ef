import sys

import gymnasium
import mujoco
import numpy as np
import pytest
from garage import StepType
from garage.envs import normalize

from shsodm_garage import GymnasiumEnv
from shsodm_garage.sampling.groups import GeneralGroup
from shsodm_garage.sampling.locomotion import TASKS, make_group
from shsodm_garage.sampling.registry import quiet_construction


@pytest.mark.parametrize("name", TASKS)
def test_direct_path_is_gymnasium_over_whole_episodes(name):
    group = make_group(GymnasiumEnv(name), 3)
    assert isinstance(group, TASKS[name][0])
    with quiet_construction():
        references = [gymnasium.make(name) for _ in range(3)]
    rng, limit, endings = np.random.default_rng(0), references[0].action_space.high, 0
    for slot, reference in enumerate(references):
        np.testing.assert_array_equal(group.reset(slot, slot), reference.reset(seed=slot)[0])
    for time in range(1000):
        # Gentle, ordinary and out of bounds, so that episodes end in different ways.
        actions = np.float32(rng.normal(size=(3, len(limit))) * [[0.02], [0.7], [3]])
        observations, rewards, ended = group.step(actions, [0, 1, 2])
        for slot, reference in enumerate(references):
            expected, reward, fell, _, _ = reference.step(limit * actions[slot].clip(-1, 1))
            np.testing.assert_array_equal(observations[slot], expected)
            assert rewards[slot] == pytest.approx(reward, rel=0, abs=1e-12)
            assert ended.get(slot) == (StepType.TERMINAL if fell else None)
            if fell:
                endings += 1
                np.testing.assert_array_equal(
                    group.reset(slot, time), reference.reset(seed=time)[0]
                )
    assert endings > 20 or name == "HalfCheetah-v4"


@pytest.mark.skipif(sys.platform == "win32", reason="the profiler stays on there")
def test_the_profiler_is_off_for_our_steps_alone():
    group = make_group(GymnasiumEnv("Hopper-v4"), 1)
    group.reset(0, 0)
    task = group.envs[0].task.unwrapped
    timer = task.data.timer[mujoco.mjtTimer.mjTIMER_STEP]
    group.step(np.zeros((1, 3), np.float32), [0])
    assert (timer.number, timer.duration) == (task.frame_skip, 0)
    mujoco.mj_step(task.model, task.data, 100)
    assert timer.duration > 0


def edited(change):
    env = GymnasiumEnv("Hopper-v4")
    change(env)
    return env


OTHERS = {
    "another version": lambda: GymnasiumEnv("Hopper-v5"),
    "keyword arguments": lambda: GymnasiumEnv("Hopper-v4", healthy_reward=2.0),
    "an instance": lambda: GymnasiumEnv(GymnasiumEnv("Hopper-v4").task),
    "a garage wrapper": lambda: normalize(GymnasiumEnv("Hopper-v4")),
    "a wrapper": lambda: edited(
        lambda e: setattr(e, "task", gymnasium.wrappers.ClipAction(e.task))
    ),
    "a new weight": lambda: edited(lambda e: setattr(e.task.unwrapped, "_healthy_reward", 2.0)),
    "new physics": lambda: edited(lambda e: e.task.unwrapped.model.opt.gravity.fill(0)),
}


@pytest.mark.parametrize("name", OTHERS)
def test_anything_else_takes_the_general_path(name):
    assert type(make_group(OTHERS[name](), 2)) is GeneralGroup
