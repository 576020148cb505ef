"""Each copy holds the user's task, and no other."""

import pickle
import threading

import gymnasium
import numpy as np
import pytest
import torch
from garage.envs import PointEnv, normalize
from garage.envs.multi_env_wrapper import MultiEnvWrapper, round_robin_strategy
from gymnasium.envs.mujoco.inverted_pendulum_v5 import InvertedPendulumEnv
from gymnasium.utils import EzPickle
from gymnasium.wrappers import TransformReward

from shsodm_garage import GymnasiumEnv
from tests.sampling.scripted import FORMS, Scripted, assert_same, by_id, returns, sample, sampling

every_form = pytest.mark.parametrize("form", FORMS.values(), ids=list(FORMS))


class Board(Scripted):
    def __init__(self):
        super().__init__()
        self.cells = np.zeros((3, 3), order="F")
        self.parts = {"corner": self.cells.T[::-1, 1:]}

    def start(self):
        self.cells[:] = 0
        return 0.0

    def pay(self, action):
        self.parts["corner"][0] += 1
        return self.cells[:, 2].sum()


@every_form
def test_views_stay_views(form):
    assert returns(sample(GymnasiumEnv(form(Board), 3), 2)) == [12, 12]


class Purse(Scripted):
    def pay(self, action):
        self.level[0] += 1
        return self.level[0]


@pytest.mark.parametrize("form", ["id", "factory"])
def test_each_copy_has_its_own_arguments(form):
    assert returns(sample(GymnasiumEnv(FORMS[form](Purse), 2, level=[0]), 3)) == [3] * 3


class Tipped(InvertedPendulumEnv):
    def __init__(self, tip):
        super().__init__()
        self.tip, self.cart, self.pole = tip, self.data.qpos[:1], self.data.body("pole").xpos

    def step(self, action):
        observation = super().step(action)[0]
        assert (self.cart[0], self.pole[0]) == (observation[0], self.data.xpos[2, 0])
        return observation, self.tip["step"], False, False, {}


def test_a_mujoco_subclass_keeps_its_arguments_and_its_views():
    assert returns(sample(GymnasiumEnv(Tipped({"step": 4}), 3), 2)) == [12, 12]


class Client(Scripted):
    """Connects when first reset, with a handle that cannot be pickled."""

    def __init__(self):
        super().__init__()
        self.lock, self.owner = threading.Lock(), None

    def start(self):
        self.owner = self.owner or id(self)
        assert self.owner == id(self), "two tasks share a connection"
        return 0.0


@pytest.mark.parametrize(("form", "n_workers"), [("id", 1), ("factory", 2)])
def test_an_unpicklable_task_is_made_afresh_even_after_it_was_played(form, n_workers):
    env = GymnasiumEnv(FORMS[form](Client), 2)
    env.reset()
    env.apply(lambda task: setattr(task.unwrapped, "level", 3))
    assert returns(sample(pickle.loads(pickle.dumps(env)), 3, n_workers=n_workers)) == [6] * 3


class World(Client, EzPickle):
    def __init__(self, level=1):
        Client.__init__(self)
        EzPickle.__init__(self, level)


class WindyWorld(World):
    def __init__(self, wind=0):
        super().__init__()


def test_an_ezpickle_task_is_rebuilt_where_it_must_be_and_keeps_its_edits():
    task = World()
    task.level = 5
    assert returns(sample(GymnasiumEnv(task, 1), 2)) == [5, 5]


def with_tensor_views():
    task = Scripted()
    task.state = torch.zeros(3)
    task.position = task.state.numpy()[:1]
    return task


@pytest.mark.parametrize("n_workers", [1, 2])
@pytest.mark.parametrize(
    ("make", "cause"),
    [(Client, "its lock"), (with_tensor_views, "views"), (lambda: WindyWorld(3), "EzPickle|lock")],
)
def test_an_instance_that_cannot_be_copied_is_shown_the_factory(make, cause, n_workers):
    with pytest.raises(ValueError, match=rf"({cause}).*GymnasiumEnv\(lambda: "):
        sample(GymnasiumEnv(make(), 1), 2, n_workers=n_workers)


def test_a_factory_must_make_new_tasks_of_one_kind():
    task, sizes = Scripted(), iter(range(2, 9))
    with pytest.raises(ValueError, match="same Scripted twice"):
        sample(GymnasiumEnv(lambda: TransformReward(task, abs), 1), 2)

    def growing():
        task = Scripted()
        task.action_space = gymnasium.spaces.Discrete(next(sizes))
        return task

    with pytest.raises(ValueError, match="other spaces"):
        sample(GymnasiumEnv(growing, 1), 2)


def test_copies_may_share_what_the_factory_gives_them():
    log = []

    class Logging(Scripted):
        def __init__(self):
            super().__init__()
            self.log, self.note = log, log.append

        def start(self):
            self.log.append("start")
            return 0.0

    with sampling(GymnasiumEnv(Logging, 1)) as sampler:
        sampler.obtain_episodes(3)
        before = len(log)
        sampler.obtain_episodes(3)
        sampler.obtain_episodes(3)
    assert len(log) == before + 6


class Course(Scripted):
    def __init__(self):
        super().__init__()
        self.rates, self.table = {"bonus": 0}, np.zeros(2)
        self.cell = self.table[1:]

    def pay(self, action):
        return self.level + self.rates["bonus"] + self.cell[0]

    def promote(self):
        self.level *= 2


@pytest.mark.parametrize("n_workers", [1, 2])
@every_form
def test_a_curriculum_reaches_old_and_new_copies_in_order(form, n_workers):
    env = GymnasiumEnv(form(Course), 1)
    with sampling(normalize(env), n_workers=n_workers) as sampler:
        assert returns(sampler.obtain_episodes(2)) == [1] * 2
        env.apply(lambda task: setattr(task.unwrapped, "level", 3))
        env.apply(lambda task: task.unwrapped.promote())
        assert returns(sampler.obtain_episodes(3)) == [6] * 3
        env.apply(lambda task: task.unwrapped.rates.update(bonus=10))
        env.apply(lambda task: task.unwrapped.table.put(1, 100))
        assert returns(sampler.obtain_episodes(5)) == [116] * 5
        assert sampler.gather(lambda task: task.unwrapped.level) == [6] * 5
        env.task = TransformReward(env.task, lambda reward: -reward)
        assert returns(sampler.obtain_episodes(2)) == [-116] * 2


def test_edits_to_a_mujoco_model_hold_before_and_during_training():
    def on_the_moon(env):
        env.apply(lambda task: task.unwrapped.model.opt.gravity.put(2, -1.6))
        env.apply(lambda task: task.unwrapped.model.body_mass.put(1, 9))
        return env

    def made_there():
        return on_the_moon(GymnasiumEnv("Hopper-v5")).task

    env = GymnasiumEnv("Hopper-v5", 5)
    with sampling(env) as late, sampling(GymnasiumEnv(made_there, 5)) as reference:
        assert returns(late.obtain_episodes(2)) != returns(reference.obtain_episodes(2))
        on_the_moon(env)
        assert_same(late.obtain_episodes(2), reference.obtain_episodes(2))
        env.apply(lambda task: task.unwrapped.model.opt.gravity.put(2, -30))
        assert late.obtain_episodes(2).last_observations[0, 6] < -1
        assert late.gather(lambda task: task.unwrapped.model.opt.gravity[2]) == [-30] * 2


def test_edits_to_a_garage_environment_reach_its_copies():
    env = PointEnv(never_done=True, max_episode_length=1)
    with sampling(env) as sampler:
        assert min(returns(sampler.obtain_episodes(2))) > -2
        env.set_task({"goal": np.array([100.0, 0])})
        assert max(returns(sampler.obtain_episodes(2))) < -99


class Anywhere(Scripted):
    def start(self):
        return self.np_random.random()


@pytest.mark.parametrize("n_workers", [1, 2])
def test_round_robin_goes_by_episode_and_every_task_is_seeded(n_workers):
    def batches():
        tasks = [GymnasiumEnv(by_id(Anywhere), 1, level=level) for level in range(3)]
        env = MultiEnvWrapper(tasks, round_robin_strategy, env_names=["a", "b", "c"])
        with sampling(env, n_envs=2, n_workers=n_workers) as sampler:
            return [sampler.obtain_episodes(4) for _ in range(2)]

    first, second = batches()
    assert returns(first) + returns(second) == [0, 1, 2, 0, 1, 2, 0, 1]
    assert second.env_infos["task_name"].tolist() == list("bcab")
    assert_same(second, batches()[1])
