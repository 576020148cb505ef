import pickle

import akro
import numpy as np
import pytest
import torch
from garage import EnvSpec, EpisodeBatch, StepType
from torch.nn import functional

from shsodm_garage.estimators.critic import network
from shsodm_garage.estimators.critic.actions import Box
from shsodm_garage.estimators.critic.replay import Replay, Rows
from shsodm_garage.estimators.critic.values import Critic, lambda_returns, sharpen
from shsodm_garage.optim import NotFiniteError

CPU = torch.device("cpu")
SIZES = (5, 7, 6, 3)


def by_autograd(weights, x):
    *hidden, head = network.split(weights, SIZES)
    for matrix, bias in hidden:
        x = functional.silu(functional.layer_norm(x @ matrix.T + bias, bias.shape))
    return x @ head[0].T + head[1]


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-12), (torch.bfloat16, 0.03)])
def test_the_written_out_passes_are_autograds(dtype, error):
    torch.manual_seed(0)
    weights = torch.randn(len(network.Network.initial_weights(SIZES))).double()
    x, errors = torch.randn(40, 5).double(), torch.randn(40, 3).double()
    net = network.Network(SIZES, weights.clone(), dtype)
    features, traces = net.forward(x)
    net.backward(features, traces, errors)
    ours = net.outputs(features), net.gradient, net.slope(x, 2)

    outputs = by_autograd(weights.requires_grad_(), x.requires_grad_())
    (gradient,) = torch.autograd.grad(outputs, weights, errors, retain_graph=True)
    (slopes,) = torch.autograd.grad(outputs[:, 0].sum(), x)
    for got, exact in zip(ours, (outputs, gradient, slopes[:, -2:]), strict=True):
        assert (got - exact).norm() < error * exact.norm()


def test_bfloat16_needs_the_instructions(monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    assert network.fastest_dtype(CPU) == torch.float32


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


def test_targets_are_the_weighted_sum_of_n_step_returns():
    replay = Replay(100)
    endings = [StepType.TERMINAL, StepType.TIMEOUT, StepType.TERMINAL]
    rows = replay.add(episodes(0, [3, 4, 5], endings))
    stretch = type(rows)(*(column[:12, None] for column in rows))  # Cuts the third episode.
    values, discount, trace = torch.linspace(7, -3, 12)[:, None], 0.9, 0.6
    targets = lambda_returns(stretch, values, discount, trace)

    def n_step(t, n):
        last = 0 if t + n == 3 else float(values[t + n])  # The first episode is terminal.
        return sum(discount**k * (t + k) for k in range(n)) + discount**n * last

    for start, end in [(0, 3), (4, 8), (9, 11)]:
        for t in range(start, end):
            most = end - t
            exact = sum((1 - trace) * trace ** (n - 1) * n_step(t, n) for n in range(1, most))
            exact += trace ** (most - 1) * n_step(t, most)
            assert float(targets[t]) == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("offset", [0.0, 1e12])
@pytest.mark.parametrize("batches", [1, 7])
def test_a_replayed_step_is_followed_by_its_own_successor(batches, offset):
    torch.manual_seed(0)
    replay = Replay(100)
    for batch in range(batches):
        replay.add(episodes(33 * batch, [1, 9, 20], [StepType.TIMEOUT] * 3, offset))
        replay.trim()
    replay = pickle.loads(pickle.dumps(replay))
    rows = replay.sample(500, 17, CPU)
    seen, steps = replay.observations(rows.offsets)[..., 0] - offset, rows.is_step[:-1]
    assert (seen.diff(dim=0)[steps] == 1).all()
    assert (rows.rewards[:-1][steps] == seen[:-1][steps]).all()
    assert (rows.actions[:-1, :, 0][steps] == -seen[:-1][steps]).all()
    assert set(seen.flatten().tolist()) == set(range(max(0, 33 * batches - 100), 33 * batches))
    states = replay.observations(replay.sample_states(500, CPU))[:, 0] - offset
    assert not {1, 11, 32} & set((states % 33).tolist())  # Those are last observations.


@pytest.mark.parametrize("length", [300, 20_000])
def test_openings_are_drawn_more_often_within_a_bound(length):
    torch.manual_seed(0)
    replay, size = Replay(10**5), 3 * (length + 1)
    replay.add(episodes(0, [length] * 3, [StepType.TIMEOUT] * 3))
    times = np.arange(size)[::-1] % (length + 1)  # By age.
    recency, early = np.diff(np.linspace(0, 1, size + 1) ** 0.5), 0.99**times
    chances = recency * (0.6 + 0.4 * early / max(recency @ early, 0.1))
    drawn = replay.sample_states(40_000, CPU)[:, 0] % (length + 1)
    expected = chances[times < 100].sum() / chances.sum()
    assert float((drawn < 100).double().mean()) == pytest.approx(expected, abs=0.01)


def test_a_batch_larger_than_the_replay_leaves_its_end():
    replay = Replay(100)
    replay.add(episodes(0, [90, 90, 90], [StepType.TIMEOUT] * 3))
    assert set(replay.sample(2000, 17, CPU).offsets.flatten().tolist()) == set(range(173, 273))


def test_only_a_terminal_observation_may_be_broken():
    replay = Replay(100)
    batch = episodes(0, [2, 2], [StepType.TERMINAL, StepType.TIMEOUT])
    batch.last_observations[0] = np.nan
    assert replay.add(batch).offsets.isfinite().all()
    batch.last_observations[1] = np.nan
    with pytest.raises(NotFiniteError, match="an observation"):
        replay.add(batch)
    assert len(replay) == 6


def test_a_state_holds_while_rows_are_added_and_trimming_bounds_the_memory():
    replay, sizes = Replay(100), set()
    for batch in range(12):
        replay.trim()
        state = replay.state_dict()
        for piece in range(2):
            replay.add(episodes(40 * batch + 20 * piece, [19], [StepType.TIMEOUT]))
        kept = state["columns"][0].flatten().tolist() if batch else []
        assert kept == list(range(max(0, 40 * batch - 100), 40 * batch))
        sizes.add(len(replay._columns[0]))
    assert max(sizes) < 200


def test_a_wary_value_is_lower_by_twice_the_networks_disagreement():
    torch.manual_seed(0)
    critic = Critic(2, Box(akro.Box(-1, 1, (1,)), CPU), (8,), CPU)
    state, inputs = critic.state_dict() | {"std": 3.0}, (torch.randn(50, 2), torch.rand(50, 1))
    average, latest = torch.randn(2, len(state["weights"]))
    critic.load_state_dict(state | {"average": latest})
    other = critic.values(*inputs)
    critic.load_state_dict(state | {"average": average, "weights": latest})
    gap = critic.values(*inputs) - other
    exact = critic.values(*inputs) - 2 * (gap - gap.mean()).abs()
    torch.testing.assert_close(critic.wary_values(*inputs), exact, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("error", "coarseness"), [(0.1, 1 / 8), (0.5, 1)])
def test_sharpening_gives_the_slopes_of_weighted_squares_and_a_likelihood(error, coarseness):
    torch.manual_seed(0)
    errors = torch.rand(40, 4, dtype=torch.float64) * 2 - 1
    errors[:, 0] *= error / errors[:, 0].square().mean().sqrt()
    misses, *effects, log_sizes = errors.requires_grad_().T
    weights = log_sizes.detach().exp() ** (coarseness - 1)
    squares = weights / weights.mean() * misses**2 + coarseness * sum(x**2 for x in effects)
    seen = (misses / misses.abs().mean()).detach()
    (squares / 2 - torch.distributions.Laplace(0, log_sizes.exp()).log_prob(seen)).sum().backward()
    torch.testing.assert_close(sharpen(errors.detach()), errors.grad)


def test_a_sharpened_critic_knows_where_falls_are_and_counts_their_whole_cost():
    """Q = ±200, less 20 in the risky states, where one step in five falls and loses 100."""
    torch.manual_seed(0)
    critic = Critic(2, Box(akro.Box(-1, 1, (1,)), CPU), (32, 32), CPU)
    for _ in range(40):
        states, actions = torch.randn(2, 2048, 2).sign(), torch.rand(2, 2048, 1)
        is_risky, safe = states[0, :, 0] < 0, 200 * states[0, :, 1]
        targets = safe - 100 * (is_risky & (torch.rand(2048) < 0.2))
        rows = Rows(states, actions, torch.zeros(2, 2048), None, None, None)
        critic.fit(rows, states, targets, torch.arange(2048).view(16, -1), 3e-3, can_fail=True)
    costs = safe - critic.values(states[0], actions[0])[:, 0]
    assert costs[is_risky].mean() == pytest.approx(20, abs=3)  # Their median is 0.
    features = critic._average.forward(critic._inputs(states[0], actions[0]))[0]
    sizes = critic._average.outputs(features)[:, -1].exp()
    assert sizes[is_risky].mean() > 5 * sizes[~is_risky].mean()
