import copy
import pickle

import akro
import gym
import gymnasium
import numpy as np
import pytest
from garage import StepType
from gymnasium import spaces, wrappers

from shsodm_garage import GymnasiumEnv
from tests.sampling.scripted import Scripted, returns, sample
from tests.tasks import TARGET, Target


@pytest.mark.filterwarnings("ignore:the actions")
def test_actions_are_rescaled_and_clipped_to_any_bounds():
    low, high = np.float32([[100, -3e38], [0, 3]]), np.float32([[200, 3e38], [np.inf, 3]])
    task = Target(end_chance=0, action_space=spaces.Box(low, high))
    with pytest.warns(UserWarning, match=r"actions \[3\] have equal"):
        env = GymnasiumEnv(task, 9)
    env.reset()
    env.step([0.5, -77, -5, 0.2])
    assert task.last_action.tolist() == [[175, -77], [0, 3]]
    env.step([-3, 0, 8, 9])
    assert task.last_action.tolist() == [[100, 0], [8, 3]]
    assert task.action_space.contains(task.last_action)
    plain = GymnasiumEnv(task, 9, rescale_actions=False)
    plain.reset()
    plain.step([150, 0, 0, 0])
    assert task.last_action[0, 0] == 150


def test_discrete_actions_count_from_their_start():
    env = GymnasiumEnv(Target(action_space=spaces.Discrete(3, start=-1)), 9)
    env.reset()
    env.step(0)
    assert env.task.last_action == -1


@pytest.mark.parametrize(
    ("space", "sizes", "expected"),
    [
        (
            spaces.MultiDiscrete([[2, 3], [4, 5]], np.int8, start=[[-1, 0], [7, 0]]),
            [2, 3, 4, 5],
            [[0, 0], [8, 1]],
        ),
        (spaces.MultiBinary([2, 2]), [2, 2, 2, 2], [[1, 0], [1, 1]]),
    ],
)
def test_several_choices_are_flat_and_count_from_zero(space, sizes, expected):
    env = GymnasiumEnv(Target(action_space=space), 9)
    env.reset()
    env.step([1, 0, 1, 1])
    assert env.task.last_action.tolist() == expected
    assert space.contains(env.task.last_action)
    ours = env.spec.action_space
    assert (ours.nvec.tolist(), ours.flat_dim) == (sizes, sum(sizes))
    flat = ours.flatten([1, 0, 1, 1])
    assert (
        flat.tolist()
        == spaces.flatten(spaces.MultiDiscrete(sizes), np.array([1, 0, 1, 1])).tolist()
    )
    assert ours.unflatten(flat).tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize(("dtype", "top"), [(np.uint8, 255), (np.uint8, 1), (np.float32, 255)])
def test_an_image_keeps_its_shape_in_the_spec_and_travels_flat(dtype, top):
    space = spaces.Box(0, top, (2, 4, 3), dtype)
    image = space.sample()
    env = GymnasiumEnv(wrappers.TransformObservation(Target(), lambda _: image, space), 9)
    row, seen = env.reset()[0], env.spec.observation_space
    assert env.observation_space.contains(row)
    assert seen.contains(row)
    np.testing.assert_array_equal(seen.unflatten(row), image)
    assert isinstance(seen, akro.Image) == (dtype == np.uint8 and top == 255)


def test_a_copy_calls_the_factory_again():
    env = GymnasiumEnv(lambda: Target(end_chance=0.5), 9)
    twin = pickle.loads(pickle.dumps(env))
    assert twin.task is not env.task
    assert twin.task.end_chance == 0.5


def test_nested_observations_are_flattened():
    space = spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(0, 255, (2, 1), np.uint8))
    value = {"a": 1, "b": np.uint8([[7], [9]])}
    env = GymnasiumEnv(wrappers.TransformObservation(Target(), lambda _: value, space), 9)
    observation, _ = env.reset()
    assert observation.tolist() == [0, 1, 0, 7, 9]
    assert env.observation_space.contains(observation)


@pytest.mark.parametrize(("name", "dtype"), [("CartPole-v1", np.float32), (TARGET, np.float64)])
def test_observations_keep_their_precision(name, dtype):
    assert GymnasiumEnv(name).reset()[0].dtype == dtype


@pytest.mark.parametrize(("horizon", "length"), [(None, 20), (5, 5), (30, 30)])
def test_horizon_ends_an_episode_with_a_timeout(horizon, length):
    env = GymnasiumEnv(TARGET, horizon, end_chance=0)
    env.reset()
    kinds = [env.step([0, 0]).step_type for _ in range(length)]
    assert kinds == [StepType.FIRST, *[StepType.MID] * (length - 2), StepType.TIMEOUT]
    with pytest.raises(RuntimeError, match="reset"):
        env.step([0, 0])


def test_an_instance_keeps_its_shorter_limit():
    with pytest.warns(UserWarning, match="time limit, 20"):
        assert GymnasiumEnv(gymnasium.make(TARGET), 50).spec.max_episode_length == 20


class OldApi(gym.Env):
    observation_space = gym.spaces.Tuple([gym.spaces.Discrete(2), gym.spaces.Box(0, 99, (1,))])
    action_space = gym.spaces.Discrete(2)

    def seed(self, seed):
        self.value = seed

    def reset(self):
        return 1, np.float32([self.value])

    def step(self, action):
        return self.reset(), 2.0, action == 1, {}


def test_old_gym_api():
    env = GymnasiumEnv(OldApi(), 9)
    env.seed(42)
    assert env.reset()[0].tolist() == [0, 1, 42]
    assert [env.step(action).terminal for action in (0, 1)] == [False, True]


def test_last_gym_api():
    env = GymnasiumEnv(gym.make("MountainCar-v0", disable_env_checker=True))
    assert env.spec.max_episode_length == 200
    assert env.reset()[0].shape == (2,)
    assert env.step(1).reward == -1


def test_copy_keeps_changes_to_a_mujoco_task():
    env = GymnasiumEnv(gymnasium.make("Hopper-v5"))
    task = env.task.unwrapped
    task.model.opt.gravity[2], task.model.body_mass[1], task._healthy_reward = -1.6, 9, 7.0
    twin, rewards = pickle.loads(pickle.dumps(env)), []
    for each in (env, twin):
        each.seed(0)
        each.reset()
        rewards.append([each.step(np.ones(3) / 9).reward for _ in range(5)])
    assert rewards[0] == rewards[1]


def with_sequences():
    task = Target()
    task.observation_space = spaces.Sequence(spaces.Discrete(2))
    return task


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ("tests.tasks:Endless-v0", "needs a horizon"),
        ("Hopper-v2", "Hopper-v4 replaces it"),
        ("Hoper-v4", "did you mean Hopper-v4"),
        ("FetchReach-v4", "gymnasium_robotics:FetchReach-v4"),
        ("Unheard-v0", "my_module:Unheard-v0"),
        ("hopper-v4", "did you mean Hopper-v4"),
        ("no_such_module:Task-v0", "no_such_module"),
        (Target(action_space=spaces.Tuple([spaces.Discrete(2)])), "Tuple"),
        (Target(action_space=spaces.Box(0, 5, (2,), np.int64)), "int64"),
        (Target(action_space=spaces.Box(0, 0, (2,))), "ctrlrange"),
        (with_sequences(), "Sequence"),
        (42, "not int"),
    ],
)
def test_the_rest_is_refused_by_name(env, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GymnasiumEnv(env, None if isinstance(env, str) else 9)


def test_a_half_line_that_excludes_zero_begins_at_the_policys_zero():
    low, high = np.float32([5, -np.inf, -3]), np.float32([np.inf, -2, np.inf])
    env = GymnasiumEnv(Target(action_space=spaces.Box(low, high)), 9)
    assert env.actions.to_task([0.5, -0.5, 0.5]).tolist() == [5.5, -2.5, 0.5]
    assert env.actions.to_task([-1, 1, -4]).tolist() == [5, -2, -3]
    assert env.action_space.low.tolist() == [0, -np.inf, -3]


def test_named_wrappers_apply_in_order_and_the_horizon_counts_the_policys_steps():
    named = [{"MaxAndSkipObservation": {"skip": 3}}, {"FrameStackObservation": {"stack_size": 2}}]
    assert GymnasiumEnv("CartPole-v1", 9, wrappers=["TimeAwareObservation"]).reset()[0].size == 5
    env = copy.deepcopy(GymnasiumEnv("MountainCar-v0", 100, wrappers=named))
    assert env.reset()[0].shape == (4,)
    steps = [env.step(1) for _ in range(100)]
    assert (sum(step.reward for step in steps), steps[-1].last) == (-300, True)


@pytest.mark.parametrize(
    ("named", "message"),
    [
        ({"RecordVideo": {"video_folder": "."}}, "unknown wrapper"),
        ("os.system", "unknown wrapper"),
        ("FrameStackObservation", "stack_size"),
    ],
)
def test_a_wrapper_that_is_not_gymnasiums_or_that_writes_files_is_refused(named, message):
    with pytest.raises(ValueError, match=message):
        GymnasiumEnv("CartPole-v1", wrappers=[named])


@pytest.mark.parametrize(
    ("horizon", "limit", "length"), [(None, 230, 230), (7, 230, 7), (230, 7, 7), (7, None, 7)]
)
def test_a_horizon_and_max_episode_steps_both_hold(horizon, limit, length, recwarn):
    env = GymnasiumEnv("MountainCar-v0", horizon, max_episode_steps=limit)
    assert returns(sample(env, 1)) == [-length]
    assert any("shorter" in str(each.message) for each in recwarn) == (horizon == 230)


def test_a_factory_that_names_max_episode_steps_is_given_it():
    def make(max_episode_steps=3):
        return wrappers.TimeLimit(Scripted(), max_episode_steps)

    assert returns(sample(GymnasiumEnv(make, max_episode_steps=8), 1)) == [8]


@pytest.mark.parametrize("library", [gym, gymnasium])
@pytest.mark.parametrize("limit", [9, 210])
def test_a_changed_time_limit_outranks_the_registrys(library, limit):
    task = library.make("MountainCar-v0")
    assert task.spec.max_episode_steps == 200
    task._max_episode_steps = limit
    assert returns(sample(GymnasiumEnv(task), 1)) == [-limit]


def test_a_simulator_called_env_is_no_layer():
    class Simulator:
        def reset(self):
            return 0.0

        def step(self):
            return 3

    class Clinic(Scripted):
        def __init__(self):
            super().__init__()
            self.env = Simulator()

        def pay(self, action):
            return self.env.step()

    env = GymnasiumEnv(Clinic, 2)
    assert (env.name, returns(sample(env, 2))) == ("Clinic", [6, 6])


def heater():
    return Target(action_space=spaces.Box(18, 30, (2,)))


class Clips(gymnasium.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = spaces.Box(-1000, 1000, (2,))

    def action(self, action):
        return action.clip(18, 30)


def squashed():
    return wrappers.TransformAction(
        heater(), lambda x: 24 + 6 * np.tanh(x), spaces.Box(-99, 99, (2,))
    )


def heaters(make):
    return gymnasium.vector.SyncVectorEnv([make] * 2)


@pytest.mark.parametrize(
    ("make", "action"),
    [
        (lambda: wrappers.ClipAction(heater()), 27),
        (lambda: wrappers.NormalizeReward(wrappers.ClipAction(Clips(heater()))), 27),
        (lambda: wrappers.vector.ClipAction(heaters(heater)), 27),
        (lambda: heaters(lambda: wrappers.ClipAction(heater())), 27),
        (lambda: wrappers.ClipAction(wrappers.RescaleAction(heater(), 0, 4)), 3),
        (
            lambda: wrappers.TransformAction(wrappers.ClipAction(heater()), lambda x: x / 9, None),
            0.5,
        ),
        (squashed, 49.5),
    ],
)
def test_wrappers_that_only_clip_do_not_hide_the_bounds(make, action):
    assert GymnasiumEnv(make, 9).actions.to_task([0.5, 0.5]).tolist() == [action] * 2


def test_bounds_that_may_be_hidden_get_a_warning():
    task = gymnasium.Wrapper(heater())
    task.action_space = spaces.Box(-np.inf, np.inf, (2,))
    with pytest.warns(UserWarning, match="hides the bounds"):
        GymnasiumEnv(task, 9)


def test_clip_action_in_another_process_does_not_hide_the_bounds():
    def make():
        return gymnasium.make_vec(
            "Pendulum-v1", 1, "async", wrappers=[gymnasium.wrappers.ClipAction]
        )

    env = GymnasiumEnv(make, 10)
    env.close()
    assert env.actions.to_task(np.array([0.5])).tolist() == [1]
