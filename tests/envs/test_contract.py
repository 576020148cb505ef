import gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit

from shsodm_garage import GymnasiumEnv
from tests.sampling.scripted import Scripted, sample

SEEN = np.zeros(1)
PAIR = spaces.Dict(a=spaces.Box(0, 1, (2,)), b=spaces.Box(0, 1, (1,)))


def showing(observation, space):
    return {"reset": lambda **_: (observation, {}), "observation_space": space}


@pytest.mark.parametrize("wrap", [lambda task: task, lambda task: TimeLimit(task, 2)])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"reset": lambda **_: np.zeros(2)}, r"reset must return \(observation, info\)"),
        ({"reset": lambda **_: (0, 1)}, r"reset must return \(observation, info\)"),
        ({"reset": lambda: (SEEN, {})}, "reset must take .* seed"),
        ({"step": lambda _: (SEEN, 0, False, {})}, "step must return .*terminated, truncated"),
        ({"step": lambda _: None}, "step must return"),
        ({"step": lambda _: (SEEN, [1, 2], False, False, {})}, "reward must be one number"),
        ({"step": lambda _: (SEEN, None, False, False, {})}, "reward must be one number"),
        ({"step": lambda _: (SEEN, 0, np.ones(2), False, {})}, "one bool each"),
        ({"step": lambda _: (None, 0, True, False, {})}, "observation_space: None"),
        ({"step": lambda _: (np.zeros(2), 0, True, False, {})}, r"observation_space.*\(2,\)"),
        (showing(-1, spaces.Discrete(3)), "observation_space: -1"),
        (showing([1, 3], spaces.MultiDiscrete([3, 3])), "observation_space"),
        (showing(np.zeros((3, 2, 2)), spaces.Box(0, 1, (2, 2, 3))), r"\(3, 2, 2\)"),
        (showing({"a": np.zeros(1), "b": np.zeros(2)}, PAIR), "observation_space"),
        (showing({"a": np.zeros(2)}, PAIR), "observation_space.*'b'"),
        ({"action_space": gym.spaces.Discrete(2)}, "use gymnasium.spaces"),
        ({"observation_space": None}, "has no observation_space"),
    ],
)
def test_a_broken_interface_is_named(fault, message, wrap):
    def make():
        task = Scripted()
        vars(task).update(fault)
        return wrap(task)

    with pytest.raises(ValueError, match=f"Scripted.*{message}"):
        sample(GymnasiumEnv(make, 2), 1)


def test_a_tasks_own_error_is_left_as_it_is():
    class Faulty(Scripted):
        def pay(self, action):
            _, _ = [1, 2, 3]

    with pytest.raises(ValueError, match=r"^too many values"):
        sample(GymnasiumEnv(TimeLimit(Faulty(), 2)), 1)


@pytest.mark.parametrize("name", ["CartPole-v1", "Acrobot-v1", "Pendulum-v1", "FrozenLake-v1"])
def test_the_old_gyms_own_tasks_run(name):
    batch = sample(GymnasiumEnv(gym.make(name), 5), 2)
    reference = GymnasiumEnv(name, 5)
    reference.seed(int(np.random.SeedSequence(0, spawn_key=(0,)).generate_state(2)[1]))
    np.testing.assert_allclose(batch.observations[0], reference.reset()[0])
    assert batch.rewards[0] == pytest.approx(reference.step(batch.actions[0]).reward)
    assert not hasattr(np, "bool8")
