import numpy as np
import pytest
from garage.envs import normalize
from gymnasium.wrappers import (
    MaxAndSkipObservation,
    NormalizeObservation,
    NormalizeReward,
    RecordEpisodeStatistics,
    TimeLimit,
    TransformReward,
)

from shsodm_garage import GymnasiumEnv
from shsodm_garage.envs import evaluation_copy, task_rewards
from tests.sampling.scripted import Scripted, assert_same, returns, sample, sampling


class Far(Scripted):
    def start(self):
        return self.np_random.normal(50, 3)

    def pay(self, action):
        return self.shown[0]

    def report(self, action):
        return {"raw": self.shown[0]}


def normalised():
    return NormalizeObservation(NormalizeReward(Far()))


@pytest.mark.parametrize(("make", "n_workers"), [(normalised, 1), (lambda: normalised, 2)])
def test_running_statistics_are_those_of_all_copies(make, n_workers):
    env = GymnasiumEnv(make(), 1)
    with sampling(env, n_envs=3, n_workers=n_workers) as sampler:
        raw = np.concatenate([sampler.obtain_episodes(n).env_infos["raw"] for n in (2, 9, 5)])
    moments = env.task.obs_rms
    assert moments.count == pytest.approx(2 * len(raw), abs=0.01)
    assert moments.mean[0] == pytest.approx(raw.mean(), rel=1e-4)
    assert moments.var[0] == pytest.approx(
        raw.var(), rel=3e-3
    )  # It starts with a little of N(0, 1).
    assert env.task.env.return_rms.count == pytest.approx(len(raw), abs=0.01)


def test_running_statistics_are_resumed():
    def make():
        return GymnasiumEnv(normalised, 2)

    with sampling(make()) as first, sampling(make()) as second:
        first.obtain_episodes(5)
        second.load_state_dict(first.state_dict())
        assert_same(first.obtain_episodes(5), second.obtain_episodes(5))


def test_frozen_statistics_stay_frozen():
    task = NormalizeObservation(Far())
    task.obs_rms.mean[:], task.update_running_mean = 1000, False
    assert sample(GymnasiumEnv(task, 1), 3).observations.max() < -900
    assert task.obs_rms.mean[0] == 1000


def test_recorded_episodes_come_back():
    task = RecordEpisodeStatistics(TimeLimit(Far(), 3))
    batch = sample(GymnasiumEnv(task), 5, n_workers=2)
    assert list(task.return_queue) == pytest.approx(returns(batch))
    assert (list(task.length_queue), task.episode_count) == ([3] * 5, 5)


def test_garages_normaliser_is_warned_of():
    with pytest.warns(UserWarning, match="normalise_observations=True"):
        sample(normalize(GymnasiumEnv(Far, 1), normalize_obs=True), 1)


def test_the_tasks_own_rewards_are_kept_beside_the_normalised_ones():
    def make():
        doubled = TransformReward(Scripted(3), lambda reward: 2 * reward)
        return MaxAndSkipObservation(TransformReward(NormalizeReward(doubled), np.sign), 2)

    env = GymnasiumEnv(make, 4)
    batch = sample(env, 2)
    assert (set(batch.rewards), set(task_rewards(batch))) == ({2}, {12})
    env.reset()
    assert env.step(0).env_info["reward_before_normalising"] == 12


@pytest.mark.parametrize("make", [normalised, lambda: normalised])
def test_a_copy_for_evaluation_keeps_the_statistics_as_they_are(make):
    env = GymnasiumEnv(make(), 1)
    sample(env, 9)
    mean, var = env.task.obs_rms.mean.item(), env.task.obs_rms.var.item()
    with evaluation_copy(env) as twin:
        batch = sample(twin, 40, n_envs=2)
    expected = (batch.env_infos["raw"] - mean) / var**0.5
    np.testing.assert_allclose(batch.observations.ravel(), expected, atol=1e-4)
    sample(env, 1)
    assert env.task.obs_rms.count == pytest.approx(20, abs=0.01)
