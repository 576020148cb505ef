import numpy as np
import pytest
import scipy.stats

from shsodm_garage import GymnasiumEnv
from shsodm_garage.sampling.budget import Plan
from tests.sampling.scripted import Scripted, assert_same, sampling

HORIZON, N_ENVS = 30, 3


class Fragile(Scripted):
    """Ends with a chance of 1 / level at a step on average, and more often after action 1."""

    def ends(self, action):
        return self.np_random.random() < (
            1 if self.level == 1 else (0.9 + 0.2 * action) / self.level
        )


def after_lengthening(before, after, budget, seed=0, is_old=False, **options):
    env = GymnasiumEnv(lambda: Fragile(after), HORIZON)
    with sampling(env, n_envs=N_ENVS, seed=seed, **options) as sampler:
        state = sampler.state_dict() | {"recent_lengths": before}
        sampler.load_state_dict(state | {"rules": 1} if is_old else state)
        batch = sampler.obtain_samples(0, budget)
        assert sampler.total_env_steps == batch.lengths.sum()
        return batch


@pytest.mark.parametrize("level", [3, 10, 1e9])
@pytest.mark.parametrize("budget", [20, 100, 400])
def test_a_batch_is_within_one_round_of_its_budget(budget, level):
    for seed, before in enumerate(([1], [1, 1, 2], [1, 1, 1, 9])):
        steps = after_lengthening(before, level, budget, seed).lengths.sum()
        assert budget <= steps <= budget + N_ENVS * HORIZON


def test_pausing_favours_no_length():
    with sampling(GymnasiumEnv(lambda: Fragile(12), HORIZON), n_envs=N_ENVS) as sampler:
        batches = []
        for _ in range(150):
            sampler.load_state_dict(sampler.state_dict() | {"recent_lengths": [1]})
            batches.append(sampler.obtain_samples(0, 30).lengths)
    lengths = np.concatenate(batches)
    expected = sum((11 / 12) ** t for t in range(HORIZON))
    assert abs(lengths.mean() - expected) < 3 * scipy.stats.sem(lengths)


@pytest.mark.parametrize("n_workers", [1, 2])
def test_paused_copies_go_on_as_if_they_had_not(n_workers, monkeypatch):
    resumed, resume = [], Plan.resume
    monkeypatch.setattr(
        Plan, "resume", lambda *given: resumed.append(resume(*given)) or resumed[-1]
    )
    for seed in range(4):
        unpaused = after_lengthening([3], 4, 90, seed, is_old=True)
        assert unpaused.lengths.sum() < 90 + (N_ENVS - 1) * HORIZON
        assert_same(after_lengthening([3], 4, 90, seed, n_workers=n_workers), unpaused)
    assert any(len({time for _, time in rest[0].values()}) > 1 for rest in resumed if rest)
