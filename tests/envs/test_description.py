import json
from dataclasses import dataclass

import gymnasium
import numpy as np
from gymnasium import spaces

from shsodm_garage import GymnasiumEnv
from shsodm_garage.envs import describe_task
from tests.helpers import ROOT
from tests.tasks import Target


def test_plain_values_read_as_a_stored_run_has_them():
    stored = json.loads((ROOT / "tests/data/format-3/factory/run.json").read_text())["task"]
    now = describe_task(GymnasiumEnv(lambda: gymnasium.make("Pendulum-v1", g=3.0)))
    assert stored.keys() - now.keys() == {"action_space", "observation_space"}
    assert now.keys() - stored.keys() == {"action space", "observation space"}
    assert all(now[key] == stored[key] for key in stored.keys() & now.keys())


@dataclass
class Course:
    laps: int
    seed: int


def described(**attributes):
    def make():
        task = Target()
        vars(task).update(attributes, goal=np.random.random())
        return task

    return describe_task(GymnasiumEnv(make, 9))


def test_a_task_is_known_by_its_spaces_and_plain_attributes():
    plain = described(course=Course(3, 1), ends=(0.5, [2]), seed=4, file="/a/b", handle=object())
    assert (plain["course"], plain["ends"], plain["file"][0]) == ("Course 3", "0.5 2", "#")
    assert not plain.keys() & {"goal", "seed", "handle"}
    for space in ("action", "observation"):
        other = described(**{f"{space}_space": spaces.Box(-1, 2, (2,))})
        assert {key for key, _ in other.items() ^ described().items()} == {f"{space} space"}


def test_a_vector_environment_is_known_by_its_first_copy():
    env = GymnasiumEnv(lambda: gymnasium.make_vec("Pendulum-v1", 2, "sync", g=4.0))
    assert describe_task(env)["envs.g"] == "4"
