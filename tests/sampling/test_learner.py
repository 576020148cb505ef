"""A policy that learns in mid-episode."""

import gymnasium
import numpy as np
import pytest
import torch
from garage import StepType
from garage.envs.multi_env_wrapper import MultiEnvWrapper, round_robin_strategy

from shsodm_garage import BatchedSampler, GymnasiumEnv, SquashedGaussianMLPPolicy
from shsodm_garage.policies import DiagonalGaussianMLPPolicy
from shsodm_garage.sampling import Learner
from shsodm_garage.sampling.actors import make_actor
from shsodm_garage.sampling.job import EPISODE_NUMBER

TASKS = ["Hopper-v4", "Pendulum-v1", lambda: gymnasium.make_vec("InvertedPendulum-v5", 3)]


def learning(task, n_workers=1, learn=None):
    torch.manual_seed(0)
    env, updates = GymnasiumEnv(task, 60), []
    policy = DiagonalGaussianMLPPolicy(env.spec, (4,), init_std=0.3)

    def nudge(steps):
        updates.append(steps)
        policy.network[-1].bias.data += 0.05 * torch.randn(())
        return 0.5

    sampler = BatchedSampler(policy, env, n_envs=3, n_workers=n_workers, seed=0)
    try:
        with sampler.learning_online(Learner(learn or nudge, 21)):
            return sampler.obtain_samples(0, 300), updates
    finally:
        sampler.shutdown_worker()


def transitions(batch):
    rows = [
        (*episode.observations[t], *episode.actions[t], episode.rewards[t], *following, is_end)
        for episode in batch.split()
        for t, following in enumerate([*episode.observations[1:], episode.last_observations[0]])
        for is_end in [episode.step_types[t] == StepType.TERMINAL]
    ]
    return sorted(rows)


@pytest.mark.parametrize("task", TASKS)
def test_every_step_is_learnt_from_once_and_soon(task):
    episodes, updates = learning(task)
    assert max(update.lengths.sum() for update in updates) <= 21
    fragments = sorted(row for update in updates for row in transitions(update))
    np.testing.assert_allclose(fragments, transitions(episodes), rtol=0, atol=1e-12)


def test_fragments_join_into_episodes_by_their_numbers():
    episodes, updates = learning("Hopper-v4")
    joined = {}
    for fragment in (part for update in updates for part in update.split()):
        number = fragment.episode_infos_by_episode[EPISODE_NUMBER].item()
        joined.setdefault(number, []).extend(fragment.rewards)
    ordered = [reward for number in sorted(joined) for reward in joined[number]]
    np.testing.assert_allclose(ordered, episodes.rewards)


def test_a_copy_that_falls_sooner_takes_as_many_steps_as_the_others():
    class Cliff(gymnasium.Env):
        """Ends after five actions in a row of one sign, as correlated noise soon gives."""

        observation_space = action_space = gymnasium.spaces.Box(-9, 9, (1,))

        def reset(self, *, seed=None, options=None):
            self.signs = []
            return np.zeros(1, np.float32), {}

        def step(self, action):
            self.signs.append(np.sign(action[0]))
            return np.zeros(1, np.float32), 0.0, abs(sum(self.signs[-5:])) == 5, False, {}

    env = GymnasiumEnv(Cliff, 50)
    sampler = BatchedSampler(DiagonalGaussianMLPPolicy(env.spec, ()), env, n_envs=4, seed=0)
    updates = []
    with sampler.learning_online(Learner(updates.append, 4, correlation=0.99)):
        sampler.obtain_samples(0, 2000)
    copies = np.concatenate([x.episode_infos_by_episode[EPISODE_NUMBER] for x in updates]) % 4
    assert all(500 <= steps < 550 for steps in np.bincount(copies))


def test_any_number_of_workers_gives_the_same_updates():
    (one, first), (two, second) = (learning("Hopper-v4", n_workers) for n_workers in (1, 2))
    np.testing.assert_array_equal(one.observations, two.observations)
    assert [x.rewards.tolist() for x in first] == [x.rewards.tolist() for x in second]


def test_the_new_policy_acts_in_the_same_episode():
    env = GymnasiumEnv("Pendulum-v1", 30)
    policy = DiagonalGaussianMLPPolicy(env.spec, (), init_std=1e-9)
    policy.network[0].weight.data.zero_()
    sampler = BatchedSampler(policy, env, seed=0)
    with sampler.learning_online(Learner(lambda _: policy.network[0].bias.data.add_(1), 10)):
        actions = sampler.obtain_episodes(1).actions
    np.testing.assert_allclose(actions.ravel(), np.arange(30) // 10, atol=1e-6)


def test_a_learner_that_fails_leaves_no_worker_waiting():
    with pytest.raises(ZeroDivisionError):
        learning("Pendulum-v1", 2, lambda _: 1 / 0)


def test_noise_is_correlated_in_every_fourth_copy_and_has_the_policys_own_mean_and_spread():
    torch.manual_seed(0)
    policy = SquashedGaussianMLPPolicy(GymnasiumEnv("Pendulum-v1").spec, (5, 4), 0.5, True)
    policy.network[-1].weight.data.normal_(0, 0.5)
    observations, act = torch.randn(4000, 3), make_actor(policy, 0.8).seeded(0)
    exact, draws = policy(observations)[0].base_dist, [act(observations.numpy()) for _ in range(9)]
    z = ((torch.tensor(np.array(draws[-2:])).atanh() - exact.mean) / exact.stddev).detach()[..., 0]
    for copy, expected in enumerate([0, 0, 0, 0.8]):
        moments = z[:, copy::4] @ z[:, copy::4].T / 1000
        np.testing.assert_allclose(moments, [[1, expected], [expected, 1]], atol=0.12)


@pytest.mark.parametrize(("tasks", "n_envs", "batch"), [(2, 4, 10), (10, 1, 80), (5, 4, 37)])
def test_a_round_robin_gives_every_task_its_turn(tasks, n_envs, batch):
    envs = [GymnasiumEnv("Pendulum-v1", 10) for _ in range(tasks)]
    env = MultiEnvWrapper(envs, round_robin_strategy, mode="vanilla")
    sampler = BatchedSampler(DiagonalGaussianMLPPolicy(env.spec), env, n_envs=n_envs, seed=0)
    with sampler.learning_online(Learner(lambda _: None, 64)):
        played = [sampler.obtain_samples(i, batch).env_infos["task_id"] for i in range(10)]
    counts = np.bincount(np.concatenate(played), minlength=tasks)
    assert counts.min() == counts.max()
