import pickle

import akro
import numpy as np
import pytest
import torch
from garage import EnvSpec, EpisodeBatch, StepType

from shsodm_garage.estimators.critic.replay import ReplayBuffer
from shsodm_garage.estimators.critic.rewards import RewardScaler
from shsodm_garage.optim import NotFiniteError

CPU = torch.device("cpu")
TERMINAL, TIMEOUT = StepType.TERMINAL, StepType.TIMEOUT


def episodes(first, lengths, endings, offset=0.0):
    """Observations count up from `first`, last ones included. Each step pays its observation."""
    spans = np.split(first + np.arange(sum(lengths) + len(lengths)), np.cumsum(np.add(lengths, 1)))
    seen = np.concatenate([span[:-1] for span in spans[:-1]]).astype(float)
    kinds = np.array([StepType.MID] * len(seen), dtype=StepType)
    kinds[np.cumsum(lengths) - 1] = np.array(endings, dtype=StepType)
    return EpisodeBatch(
        env_spec=EnvSpec(
            akro.Box(-np.inf, np.inf, (1,), np.float64), akro.Box(-1e9, 1e9, (1,)), 99
        ),
        observations=seen[:, None] + offset,
        last_observations=np.array([[span[-1] + offset] for span in spans[:-1]], float),
        actions=-seen[:, None].astype(np.float32),
        rewards=seen,
        step_types=kinds,
        lengths=np.array(lengths),
        episode_infos={},
        env_infos={},
        agent_infos={},
    )


def test_a_transition_has_its_own_successor_and_a_chance_that_grows_with_its_date():
    torch.manual_seed(0)
    replay = ReplayBuffer(100)
    replay.add(episodes(0, [2, 3], [TERMINAL, TIMEOUT]))
    steps = replay.sample(50_000, CPU)
    columns = [steps.offsets[:, 0], steps.next_offsets[:, 0], steps.rewards, steps.terminated]
    rows, counts = torch.stack(columns, 1).unique(dim=0, return_counts=True)
    assert rows.tolist() == [[0, 1, 0, 0], [1, 1, 1, 1], [3, 4, 3, 0], [4, 5, 4, 0], [5, 6, 5, 0]]
    assert (counts / 2000).tolist() == pytest.approx([1, 3, 5, 7, 9], abs=0.15)


def test_the_oldest_rows_go_and_a_copy_has_the_rest():
    replay = ReplayBuffer(100)
    for first in range(0, 1000, 10):
        replay.add(episodes(first, [9], [TIMEOUT]))
        replay.trim()
        assert replay.sample(200, CPU).offsets.min() >= first - 90
    for each in (replay, pickle.loads(pickle.dumps(replay))):
        steps = each.sample(100_000, CPU)
        assert steps.offsets.unique().tolist() == [x for x in range(900, 1000) if x % 10 != 9]
        assert steps.next_offsets.equal(steps.offsets + 1)


def test_a_large_offset_keeps_its_detail():
    replay = ReplayBuffer(100)
    seen = replay.observations(replay.add(episodes(0, [3], [TIMEOUT], offset=1e12)))
    assert (seen[:, 0] - 1e12).tolist() == [0, 1, 2]


@pytest.mark.parametrize("ending", [TERMINAL, TIMEOUT])
def test_a_last_state_need_be_finite_only_if_it_has_a_value(ending):
    replay, batch = ReplayBuffer(100), episodes(0, [3], [ending])
    batch.last_observations.fill(np.nan)
    if ending == TERMINAL:
        replay.add(batch)
        assert replay.sample(99, CPU).next_offsets.isfinite().all()
    else:
        with pytest.raises(NotFiniteError, match="an observation"):
            replay.add(batch)
        assert replay.state_dict()["columns"] == []


@pytest.mark.parametrize("spike", [0, 500])
def test_the_scale_is_that_of_the_running_return_however_episodes_are_cut(spike):
    rewards = np.random.default_rng(0).normal(size=(2, 60))
    rewards[1, 59] += spike
    scaler = RewardScaler(has_terminated=True)
    for piece in np.split(rewards, 3, 1):
        scaler.add_steps(
            piece.ravel(), np.zeros(40, bool), np.array([20, 20]), 0.9, np.array([7, 4])
        )
    returns = rewards @ np.triu(0.9 ** (np.arange(60) - np.arange(60)[:, None]))
    assert scaler.scale == pytest.approx(abs(returns).max() / 5 if spike else returns.std())


def test_centring_shifts_the_value_of_every_future_alike():
    scaler = RewardScaler()
    scaler.add_steps(np.tile([4.0, 6], 1250), np.zeros(2500, bool), np.array([2500]), 0.9)
    scaler.add_steps(np.array([80.0]), np.ones(1, bool), np.array([1]), 0.9)
    assert scaler.centre == 5
    for length in (1, 4, 30):
        rewards, weights = torch.arange(length) + 1.0, 0.9 ** torch.arange(length)
        ours = weights @ scaler.scaled(rewards, rewards == length, 0.9)
        assert scaler.unscaled(float(ours), 0.9) == pytest.approx(
            float(weights @ rewards), abs=1e-3
        )
