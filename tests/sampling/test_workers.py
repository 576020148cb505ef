import multiprocessing
import os
import time

import numpy as np
import pytest
import torch
from garage.torch.policies.stochastic_policy import StochasticPolicy

from shsodm_garage import BatchedSampler, CategoricalMLPPolicy, GymnasiumEnv
from shsodm_garage.sampling import WorkerError
from tests.sampling.scripted import Scripted, returns, sample, sampling


class Lodger(Scripted):
    """Keeps a file from its first reset until it is closed."""

    def __init__(self, folder, fails):
        super().__init__()
        self.folder, self.fails, self.file = folder, fails, None

    def start(self):
        self.file = self.file or self.folder / f"{os.getpid()}-{id(self)}"
        self.file.touch()
        return 0.0

    def pay(self, action):
        if self.fails:  # Once all have moved in, one copy raises and any other worker is busy.
            while len(files := sorted(self.folder.iterdir())) < 2:
                time.sleep(0.01)
            if self.file == files[0] or not multiprocessing.parent_process():
                raise RuntimeError("the boiler broke")
            time.sleep(60)
        return 0

    def close(self):
        if self.file:
            self.file.unlink()  # Fails the second time.


@pytest.mark.parametrize("n_workers", [1, 2])
def test_copies_are_closed_once_however_sampling_ends(n_workers, tmp_path):
    sample(GymnasiumEnv(lambda: Lodger(tmp_path, False), 1), 4, n_workers=n_workers)
    assert list(tmp_path.iterdir()) == []
    env = GymnasiumEnv(lambda: Lodger(tmp_path, False), 1)
    with sampling(env, n_workers=n_workers) as sampler:
        sampler.obtain_episodes(2)
        env.apply(lambda task: setattr(task, "fails", True))
        with pytest.raises(RuntimeError, match="boiler"):
            sampler.obtain_episodes(2)
        assert list(tmp_path.iterdir()) == []


def test_a_forgotten_sampler_closes_its_workers(tmp_path):
    env = GymnasiumEnv(lambda: Lodger(tmp_path, False), 1)
    sampler = BatchedSampler(CategoricalMLPPolicy(env.spec), env, n_workers=2)
    sampler.obtain_episodes(2)
    assert len(list(tmp_path.iterdir())) == 2
    del sampler
    assert list(tmp_path.iterdir()) == []


class Parent(Scripted):
    def pay(self, action):
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[self.level])
        child.start()
        if self.level:
            os._exit(5)
        child.join()
        return child.exitcode + 1


def test_a_task_may_start_a_process():
    assert returns(sample(GymnasiumEnv(lambda: Parent(0), 1), 2, n_workers=2)) == [1, 1]


def test_a_dead_worker_is_noticed_though_its_child_lives():
    with pytest.raises(WorkerError, match="exit code 5"):
        sample(GymnasiumEnv(lambda: Parent(3), 1), 1, n_workers=2)


class Blinded(Scripted):
    """Shows 1 while it runs, and NaN at its end."""

    def start(self):
        return 1.0

    def ends(self, action):
        self.shown[0] = np.nan if action else 1
        return action == 1


class Wary(StochasticPolicy):
    def forward(self, observations):
        assert (observations == 1).all()
        return torch.distributions.Categorical(logits=observations.repeat(1, 2)), {}


@pytest.mark.parametrize("n_workers", [1, 2])
def test_the_policy_sees_only_observations_that_it_could_act_on(n_workers):
    env = GymnasiumEnv(Blinded, 9)
    batch = sample(env, 11, policy=Wary(env.spec, "Wary"), n_envs=4, n_workers=n_workers)
    assert len(set(batch.lengths)) > 1
    assert np.isnan(batch.last_observations).all()
