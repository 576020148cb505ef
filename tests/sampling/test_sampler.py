import multiprocessing
import pickle
import threading

import numpy as np
import pytest
import scipy.stats
import torch
from garage import StepType
from garage.envs import PointEnv
from garage.torch.policies import GaussianMLPPolicy

from shsodm_garage import BatchedSampler, CategoricalMLPPolicy, GymnasiumEnv
from shsodm_garage import DiagonalGaussianMLPPolicy as Diagonal
from shsodm_garage.sampling import WorkerError
from shsodm_garage.sampling.actors import MLPActor, PolicyActor, make_actor
from tests.sampling.scripted import assert_same
from tests.tasks import TARGET


def relu_policy(spec):
    return GaussianMLPPolicy(spec, hidden_nonlinearity=torch.relu)


def make_sampler(env, make_policy=GaussianMLPPolicy, seed=0, **options):
    torch.manual_seed(0)
    return BatchedSampler(make_policy(env.spec), env, seed=seed, **options)


@pytest.mark.parametrize(
    ("name", "make_policy"),
    [
        ("Hopper-v4", GaussianMLPPolicy),
        ("CartPole-v1", CategoricalMLPPolicy),
        (TARGET, relu_policy),
    ],
)
def test_one_seed_gives_the_same_episodes_for_any_number_of_workers(name, make_policy):
    batches = []
    for n_workers in (1, 2, 3):
        sampler = make_sampler(GymnasiumEnv(name), make_policy, n_workers=n_workers, n_envs=5)
        batches.append([sampler.obtain_samples(i, 400) for i in range(2)])
        sampler.shutdown_worker()
    for other in batches[1:]:
        for ours, theirs in zip(batches[0], other, strict=True):
            assert_same(ours, theirs)
    assert not multiprocessing.active_children()


def test_every_episode_and_every_seed_starts_differently():
    samplers = [make_sampler(GymnasiumEnv(TARGET), seed=seed) for seed in (0, 1)]
    starts = np.concatenate(
        [s.obtain_samples(i, 300).last_observations for s in samplers for i in (0, 1)]
    )
    assert len(np.unique(starts, axis=0)) == len(starts)


def test_episodes_replay_step_for_step():
    env = GymnasiumEnv("CartPole-v1", 15)
    batch = make_sampler(env, CategoricalMLPPolicy, n_envs=3).obtain_samples(0, 300)
    endings = set()
    for episode in batch.split():
        env.reset()
        env.task.unwrapped.state = episode.observations[0].astype(float)
        steps = [env.step(action) for action in episode.actions]
        np.testing.assert_allclose(
            [s.observation for s in steps], episode.next_observations, atol=1e-5
        )
        assert [s.step_type for s in steps] == list(episode.step_types)
        endings.add(steps[-1].step_type)
    assert endings == {StepType.TERMINAL, StepType.TIMEOUT}


def test_short_episodes_are_not_favoured():
    """Batches of a few episodes, where keeping the first to finish would halve the mean length."""
    sampler = make_sampler(GymnasiumEnv(TARGET, end_chance=0.1))
    lengths = np.concatenate([sampler.obtain_samples(i, 30).lengths for i in range(400)])
    expected = sum(0.9**t for t in range(20))
    assert abs(lengths.mean() - expected) < 3 * scipy.stats.sem(lengths)


def test_every_step_is_counted(tmp_path):
    sampler = make_sampler(GymnasiumEnv(TARGET, tally=str(tmp_path / "tally")))
    first = sampler.obtain_episodes(2).lengths.sum()
    (tmp_path / "tally").unlink()  # It holds the steps of the check of independence too.
    sizes = [sampler.obtain_samples(i, 250).lengths.sum() for i in range(4)]
    assert min(sizes) >= 250
    assert sum(sizes) == sampler.total_env_steps - first == len((tmp_path / "tally").read_text())


def test_pickled_sampler_continues_the_stream():
    sampler = make_sampler(GymnasiumEnv("Hopper-v4"), n_envs=2)
    sampler.obtain_samples(0, 100)
    twin = pickle.loads(pickle.dumps(sampler))
    assert_same(sampler.obtain_samples(1, 100), twin.obtain_samples(1, 100))


def test_any_garage_environment_and_a_shorter_horizon():
    sampler = make_sampler(PointEnv(never_done=True), max_episode_length=7)
    assert sampler.obtain_samples(0, 20).lengths.tolist() == [7, 7, 7]


@pytest.mark.parametrize(
    ("name", "make_policy", "kind"),
    [
        (TARGET, lambda spec: GaussianMLPPolicy(spec, init_std=0.3), MLPActor),
        (TARGET, lambda spec: Diagonal(spec, normalise_observations=True), MLPActor),
        ("FrozenLake-v1", CategoricalMLPPolicy, MLPActor),
        (TARGET, relu_policy, PolicyActor),
    ],
)
def test_actor_draws_from_the_policy(name, make_policy, kind):
    torch.manual_seed(0)
    env = GymnasiumEnv(name)
    policy, observation = make_policy(env.spec), torch.randn(1, env.observation_space.flat_dim)
    with torch.no_grad():
        for tensor in policy.parameters():
            tensor += 0.1 * torch.randn_like(tensor)
    if hasattr(policy, "log_std"):
        policy.network[0].update(0.05 * torch.randn(50, 2))  # Far enough out to be clipped.
    actor, distribution = make_actor(policy), policy(observation)[0]
    assert type(actor) is kind
    act = actor.seeded(0)
    actions = act(observation.numpy().repeat(20_000, 0))
    if name == TARGET:
        standard = ((torch.tensor(actions) - distribution.mean) / distribution.stddev).detach()
        assert scipy.stats.kstest(standard.ravel(), "norm").pvalue > 0.01
    else:
        expected = distribution.probs[0].detach()
        np.testing.assert_allclose(np.bincount(actions) / len(actions), expected, atol=0.01)


@pytest.mark.parametrize(
    ("fault", "message"), [("raise", "motor fell off"), ("exit", "exit code 7")]
)
def test_failing_worker_ends_the_sampling(fault, message):
    sampler = make_sampler(GymnasiumEnv(TARGET, fault=fault), n_workers=2)
    with pytest.raises(WorkerError, match=message):
        sampler.obtain_samples(0, 100)
    assert not multiprocessing.active_children()


def test_killed_worker_is_noticed_while_another_is_busy():
    sampler = make_sampler(GymnasiumEnv(TARGET, fault="hang"), n_workers=2)
    sampler._is_checked = True  # So that both workers are busy.
    threading.Timer(1, lambda: multiprocessing.active_children()[0].kill()).start()
    with pytest.raises(WorkerError, match="exit code -9"):
        sampler.obtain_samples(0, 100)
    assert not multiprocessing.active_children()


def test_batch_normalisation_is_refused_even_in_a_round_of_one_episode():
    env = GymnasiumEnv(TARGET)
    policy = Diagonal(env.spec)
    policy.network.insert(0, torch.nn.BatchNorm1d(2))
    with pytest.raises(TypeError, match="batch normalisation"):
        BatchedSampler(policy, env).obtain_episodes(1)
