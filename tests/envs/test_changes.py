"""A change to the user's task reaches every copy, or is refused with the name of `env.apply`."""

import copy
import threading

import numpy as np
import pytest

from shsodm_garage import GymnasiumEnv
from shsodm_garage.envs import evaluation_copy
from tests.sampling.scripted import FORMS, Scripted, returns, sample, sampling

every_form = pytest.mark.parametrize("form", FORMS.values(), ids=list(FORMS))


TASKS = []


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


def play(env, steps=1):
    env.reset()
    for _ in range(steps):
        if env.step(0).last:
            env.reset()


# Each change, the attribute that it alters, and what it adds to the next reward.
CHANGES = [
    (lambda task: setattr(task, "checked_bonus", 10), "checked_bonus", 10),
    (lambda task: setattr(task, "rate", 20), "rates", 20),
    (lambda task: task.promote(), "checked_bonus", 100),
    (lambda task: task.small.put(1, 5), "small", 5),
    (lambda task: task.large.put(-7, 7), "_large", 7),
    (lambda task: setattr(task, "new", 1), "new", 0),
]


@every_form
@pytest.mark.parametrize("is_played", [False, True])
@pytest.mark.parametrize(("change", "name", "gain"), CHANGES)
def test_a_direct_change_is_refused_until_it_is_applied(form, is_played, change, name, gain):
    env = GymnasiumEnv(form(Climbs), 5)
    task = env.task.unwrapped
    with sampling(env, n_envs=1) as sampler:
        sampler.obtain_episodes(1)
        if is_played:
            play(env)
        change(task)
        if is_played:
            play(env)
        for _ in range(2):
            with pytest.raises(ValueError, match=rf"Climbs\.{name} .*env\.apply"):
                sampler.obtain_episodes(1)
        env.apply(lambda task: change(task.unwrapped))
        assert sampler.obtain_episodes(1).rewards[0] == 5 + gain


@pytest.mark.parametrize("steps", [3, 40, 50])
def test_playing_is_no_change_and_excuses_none(steps):
    env = GymnasiumEnv(Climbs, 50)
    play(env, steps)
    assert sample(env, 1).rewards[0] == 0
    play(env, steps)
    env.task.small[1] = 1
    env.apply(lambda task: task.promote())
    with pytest.raises(ValueError, match=r"Climbs\.small"):
        sample(env, 1)


def test_a_change_that_is_undone_is_forgotten():
    env = GymnasiumEnv(Climbs, 1)
    env.task.level = 9
    with pytest.raises(ValueError, match="level"):
        sample(env, 1)
    env.task.level = 0
    assert returns(sample(env, 1)) == [0]


@pytest.mark.parametrize("edit", [lambda: TASKS[0].large.put(3, 1), lambda: TASKS[0].promote()])
def test_an_edit_from_a_thread_in_mid_batch_is_refused(edit):
    class Interrupted(Climbs):
        def start(self):
            thread = threading.Thread(target=edit)
            thread.start()
            thread.join()
            return 0.0

    env = GymnasiumEnv(Interrupted, 1)
    TASKS[:] = [env.task]
    with sampling(env) as sampler:
        sampler.obtain_episodes(1)
        with pytest.raises(ValueError, match=r"env\.apply"):
            sampler.obtain_episodes(1)


def test_an_instance_may_change_until_it_is_copied():
    task = Climbs()
    env = GymnasiumEnv(task, 1)
    task.level = 4
    assert returns(sample(env, 1)) == [4]


def test_a_change_to_a_mujoco_model_is_refused():
    env = GymnasiumEnv("Hopper-v5", 2)
    env.task.unwrapped.model.opt.gravity[2] = -1.6
    for use in (lambda: sample(env, 1), lambda: copy.deepcopy(env)):
        with pytest.raises(ValueError, match=r"model .*env\.apply"):
            use()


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


def test_an_evaluation_excuses_no_change_to_an_instance():
    env = GymnasiumEnv(Climbs(), 1)
    with sampling(env) as sampler:
        sampler.obtain_episodes(1)
        env.task.checked_bonus = 1
        with evaluation_copy(env) as twin:
            assert returns(sample(twin, 1)) == [1]
        with pytest.raises(ValueError, match="checked_bonus"):
            sampler.obtain_episodes(1)


def test_an_array_that_the_factory_closes_over_is_checked_too():
    small = np.zeros(2)
    with sampling(sharing(small=small), n_workers=2) as sampler:
        sampler.obtain_episodes(2)
        small[1] = 1
        with pytest.raises(ValueError, match=r"small .*env\.apply"):
            sampler.obtain_episodes(2)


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


def test_reading_a_task_changes_nothing():
    env = GymnasiumEnv(FORMS["id"](Climbs), 1)
    with sampling(env, n_envs=1) as sampler:
        for level in range(3):
            assert env.task.spec.id == "Climbs-v0"
            assert env.task.action_space.sample() + env.task.np_random.random() < 2
            assert returns(sampler.obtain_episodes(1)) == [level]


def test_a_function_that_cannot_be_sent_is_refused_before_it_runs():
    env = GymnasiumEnv(Climbs, 1)
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent"):
        env.apply(lambda task: setattr(task, "level", lock))
    assert returns(sample(env, 1)) == [0]
