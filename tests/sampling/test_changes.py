"""A change to the user's task reaches every copy, or is refused with the name of `env.apply`."""

import copy
import gc
import pickle
import threading

import numpy as np
import pytest

from shsodm_garage import GymnasiumEnv
from shsodm_garage.envs import evaluation_copy, survey
from tests.sampling.scripted import FORMS, Scripted, returns, sample, sampling

every_form = pytest.mark.parametrize("form", FORMS.values(), ids=list(FORMS))


class Climbs(Scripted):
    """Raises its own level at each step."""

    def __init__(self):
        super().__init__(0)
        self.checked_bonus, self.rates, self.small = 0, {"bonus": 0}, np.zeros(2)
        self._large, self.visits = np.zeros(10**5), []

    @property
    def large(self):
        return self._large

    @property
    def rate(self):
        return self.rates["bonus"]

    @rate.setter
    def rate(self, value):
        self.rates["bonus"] = value

    def promote(self):
        self.checked_bonus += 100

    def pay(self, action):
        self.level += 1
        self.visits.append(action)
        return self.level - 1 + self.checked_bonus + self.rate + self.small[1] + self._large[-7]


def play(env):
    env.reset()
    env.step(0)
    env.task.reset()
    env.task.step(0)


def add_in_place(task):
    task.small += 5


@every_form
@pytest.mark.parametrize("is_played", [False, True])
@pytest.mark.parametrize(
    ("edit", "reward"),
    [
        (lambda task: setattr(task, "level", task.level * 0), 0),
        (lambda task: setattr(task, "checked_bonus", 10), 13),
        (lambda task: setattr(task, "rate", 20), 23),
        (lambda task: task.promote(), 103),
        (add_in_place, 8),
    ],
)
def test_an_assignment_reaches_every_copy(form, is_played, edit, reward):
    env = GymnasiumEnv(form(Climbs), 1)
    with sampling(env, n_envs=2) as sampler:
        sampler.obtain_episodes(6)
        if is_played:
            play(env)
        edit(env.task.unwrapped)
        if is_played:
            play(env)
        assert returns(sampler.obtain_episodes(2)) == [reward] * 2


IN_PLACE = {
    "rates": lambda task: task.unwrapped.rates.update(bonus=10),
    "small": lambda task: task.unwrapped.small.put(1, 10),
    "_large": lambda task: task.unwrapped.large.put(-7, 10),
}


@every_form
@pytest.mark.parametrize("is_played", [False, True])
@pytest.mark.parametrize("name", IN_PLACE)
def test_a_change_in_place_is_refused_until_it_is_applied(form, is_played, name):
    env = GymnasiumEnv(form(Climbs), 1)
    with sampling(env, n_envs=1) as sampler:
        sampler.obtain_episodes(1)
        IN_PLACE[name](env.task)
        if is_played:
            play(env)
        for _ in range(2):
            with pytest.raises(ValueError, match=rf"Climbs\.{name} .*env\.apply"):
                sampler.obtain_episodes(1)
        if env.recorder.maker:
            env.apply(lambda task: None)
            with pytest.raises(ValueError, match=r"env\.apply"):
                sampler.obtain_episodes(1)
        env.apply(IN_PLACE[name])
        assert returns(sampler.obtain_episodes(1)) == [11]


def test_a_change_to_a_mujoco_model_is_refused():
    env = GymnasiumEnv("Hopper-v5", 2)
    env.task.unwrapped.model.opt.gravity[2] = -1.6
    for use in (lambda: sample(env, 1), lambda: copy.deepcopy(env)):
        with pytest.raises(ValueError, match=r"model .*env\.apply"):
            use()


@pytest.mark.parametrize("n_workers", [1, 2])
def test_an_object_that_the_factory_shares_may_change_where_the_copies_see_it(n_workers):
    rates = {"bonus": 0}

    def make():
        task = Climbs()
        task.rates = rates
        return task

    with sampling(GymnasiumEnv(make, 1), n_workers=n_workers) as sampler:
        rates["bonus"] = 10
        assert returns(sampler.obtain_episodes(2)) == [10] * 2
        rates["bonus"] = 20
        if n_workers == 1:
            assert returns(sampler.obtain_episodes(2)) == [21] * 2
        else:
            with pytest.raises(ValueError, match=r"env\.apply"):
                sampler.obtain_episodes(2)


def sharing(**attributes):
    def make():
        task = Climbs()
        vars(task).update(attributes)
        return task

    return GymnasiumEnv(make, 1)


def test_apply_may_set_a_shared_object_but_not_add_to_it():
    env = sharing(rates={"bonus": 0})
    with sampling(env, n_workers=2) as sampler:
        sampler.obtain_episodes(2)
        env.apply(lambda task: task.rates.update(bonus=10))
        assert returns(sampler.obtain_episodes(2)) == [11] * 2
        with pytest.raises(ValueError, match=r"shares Climbs\.rates"):
            env.apply(lambda task: task.rates.update(bonus=task.rate + 1))


def test_what_an_evaluation_writes_to_a_shared_object_is_no_edit():
    env = sharing(visits=[])
    with sampling(env, n_workers=2) as sampler:
        sampler.obtain_episodes(2)
        with evaluation_copy(env) as twin:
            sample(twin, 3)
        assert returns(sampler.obtain_episodes(2)) == [1] * 2


def test_an_assignment_keeps_an_alias_and_a_setter_sees_what_came_before():
    class Arms(Climbs):
        doubled = property(fset=lambda self, _: self.rates.update(bonus=2 * self.checked_bonus))

        def __init__(self):
            super().__init__()
            self.arms = [np.zeros(2), np.zeros(2)]

        def start(self):
            self.arms[1][1] = 100
            return 0.0

    env = GymnasiumEnv(Arms, 1)
    task = env.task
    task.small, task.checked_bonus, task.doubled = task.arms[1], 3, None
    task.checked_bonus = 10
    assert returns(sample(env, 1)) == [116]


def test_a_change_to_deepmind_controls_model_or_to_a_space_is_refused(monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "disable")
    pytest.importorskip("shimmy")
    env = GymnasiumEnv("shimmy:dm_control/cartpole-swingup-v0", 2)
    env.task.unwrapped.physics.model.opt.gravity[2] = -1.6
    other = GymnasiumEnv(Climbs, 1)
    other.task.observation_space.high[:] = 5
    for each in (env, other):
        with pytest.raises(ValueError, match=r"env\.apply"):
            sample(each, 1)


def test_reading_a_task_changes_nothing_and_leaves_a_large_array_unread(monkeypatch):
    env, sizes, crc = GymnasiumEnv(FORMS["id"](Climbs), 1), [], survey.zlib.crc32
    monkeypatch.setattr(survey.zlib, "crc32", lambda x, *y: sizes.append(len(x)) or crc(x, *y))
    with sampling(env, n_envs=1) as sampler:
        for level in range(3):
            assert env.task.spec.id == "Climbs-v0"
            assert env.task.action_space.sample() + env.task.np_random.random() < 2
            assert returns(sampler.obtain_episodes(1)) == [level]
    assert env.recorder.journal.count == 0
    assert 0 < max(sizes) < 10**5


def test_what_the_tasks_own_thread_writes_is_no_edit():
    def sense():
        task.level = 50
        task.visits.append(0)

    env = GymnasiumEnv(Climbs, 1)
    task = env.task
    (sensor := threading.Thread(target=sense)).start()
    sensor.join()
    assert returns(sample(env, 1)) == [0]


def test_the_users_object_passes_for_its_class_and_gets_it_back():
    task = Climbs()
    env = GymnasiumEnv(task, 1)
    task.level = 4
    for twin in (pickle.loads(pickle.dumps(task)), copy.deepcopy(task)):
        assert (type(twin), twin.level) == (Climbs, 4)
    assert task.__class__ is Climbs
    del env
    gc.collect()
    assert (task.level, type(task)) == (4, Climbs)
