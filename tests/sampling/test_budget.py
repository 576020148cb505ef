import numpy as np
import pytest
import scipy.stats

from shsodm_garage import GymnasiumEnv
from tests.sampling.scripted import Scripted, assert_same, sampling

HORIZON, N_ENVS = 30, 3


class Fragile(Scripted):
    """Ends with a chance of 1 / level at a step on average, and more often after action 1."""

    def ends(self, action):
        return self.np_random.random() < (
            1 if self.level == 1 else (0.9 + 0.2 * action) / self.level
        )


def after_lengthening(before, after, budget, seed=0, **options):
    env = GymnasiumEnv(lambda: Fragile(after), HORIZON)
    with sampling(env, n_envs=N_ENVS, seed=seed, **options) as sampler:
        sampler.load_state_dict(sampler.state_dict() | {"recent_lengths": before})
        batch = sampler.obtain_samples(0, budget)
        assert sampler.total_env_steps == batch.lengths.sum()
        return batch


@pytest.mark.parametrize("level", [3, 10, 1e9])
@pytest.mark.parametrize("budget", [20, 100, 400])
def test_a_batch_is_within_a_horizon_a_copy_of_its_budget(budget, level):
    for seed, before in enumerate(([1], [1, 1, 2], [1, 1, 1, 9])):
        steps = after_lengthening(before, level, budget, seed).lengths.sum()
        assert budget <= steps <= budget + N_ENVS * HORIZON


def test_stopping_early_favours_no_length():
    with sampling(GymnasiumEnv(lambda: Fragile(12), HORIZON), n_envs=N_ENVS) as sampler:
        batches = []
        for _ in range(150):
            sampler.load_state_dict(sampler.state_dict() | {"recent_lengths": [1]})
            batches.append(sampler.obtain_samples(0, 30).lengths)
    lengths = np.concatenate(batches)
    expected = sum((11 / 12) ** t for t in range(HORIZON))
    assert abs(lengths.mean() - expected) < 3 * scipy.stats.sem(lengths)


def test_copies_stop_at_their_quota_for_any_number_of_workers():
    """120 episodes of one step were planned. Each copy's 40 steps take two whole horizons."""
    assert after_lengthening([1], 1e9, 120).lengths.tolist() == [HORIZON] * 2 * N_ENVS
    alone = after_lengthening([1], 8, 120)
    assert len(set(alone.lengths)) > 3
    assert_same(alone, after_lengthening([1], 8, 120, n_workers=2))
