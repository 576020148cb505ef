import numpy as np
import pytest
from dowel import tabular
from garage import EpisodeBatch, log_multitask_performance
from garage.envs import normalize
from garage.sampler import LocalSampler

from shsodm_garage import CategoricalMLPPolicy, GymnasiumEnv
from tests.sampling.scripted import Scripted, sample


class Talkative(Scripted):
    def __init__(self):
        super().__init__()
        self.info = {"clock": np.zeros(2), "handle": object()}  # Both are used again and again.

    def reset(self, *, seed=None, options=None):
        observation, _ = super().reset(seed=seed)
        return observation, {"seed": seed}

    def ends(self, action):
        return action == 1

    def report(self, action):
        self.info["clock"][:] = self.time
        self.info.pop("success", None)
        self.info.pop("last", None)
        self.info |= {"task_name": "late" if self.time > 1 else "first", "ragged": [0] * self.time}
        if action == 1:
            self.info |= {"success": float(self.time > 1), "last": {"time": self.time}}
        return self.info


@pytest.mark.parametrize(("wrap", "n_workers"), [(lambda env: env, 2), (normalize, 1)])
def test_infos_line_up_with_their_steps(wrap, n_workers):
    batch = sample(wrap(GymnasiumEnv(Talkative, 4)), 20, n_envs=3, n_workers=n_workers)
    times, fell = np.concatenate([np.arange(n) + 1 for n in batch.lengths]), batch.actions == 1
    expected = {
        "clock": np.stack([times, times], 1),
        "task_name": np.where(times > 1, "late", "first"),
        "success": fell & (times > 1),
        "last/time": np.where(fell, times, np.nan),
    }
    np.testing.assert_equal(batch.env_infos, expected)
    seeds = np.random.SeedSequence(0, spawn_key=(0,)).generate_state(21)[1:]
    assert batch.episode_infos_by_episode["seed"].tolist() == seeds.tolist()
    assert batch.episode_infos["seed"].tolist() == seeds.repeat(batch.lengths).tolist()
    log_multitask_performance(0, batch, 0.99)
    logged = dict(tabular.as_dict)
    tabular.clear()
    assert logged["first/SuccessRate"] == expected["success"].sum() / 20


def test_a_batch_splits_as_garages_own_does():
    batch = sample(GymnasiumEnv(Talkative, 4), 5)
    for ours, theirs in zip(batch.split(), EpisodeBatch.split(batch), strict=True):
        np.testing.assert_equal(vars(ours), vars(theirs))


class Occasional(Scripted):
    def report(self, action):
        return [{"always": 1, "early": 2.0}, {"always": 3, "late": True}][self.time - 1]


def test_garages_own_sampler_gets_the_same_keys_at_every_step():
    env = GymnasiumEnv(Occasional, 2)
    sampler = LocalSampler(
        CategoricalMLPPolicy(env.spec), env, max_episode_length=2, n_workers=1, seed=0
    )
    infos = sampler.obtain_samples(0, 4, None).env_infos
    expected = {"always": [1, 3] * 2, "early": [2, np.nan] * 2, "TimeLimit.truncated": [0, 1] * 2}
    np.testing.assert_equal(infos, {key: np.array(values) for key, values in expected.items()})
