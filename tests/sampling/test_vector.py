"""A vector environment gives the episodes that its task gives when it is stepped singly."""

import gymnasium
import numpy as np
import pytest
import scipy.stats
from garage import StepType
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import vector as wrappers

import shsodm_garage
from shsodm_garage import GymnasiumEnv
from shsodm_garage.envs import task_rewards
from tests.helpers import SMALL_CRITIC, results
from tests.sampling.scripted import assert_same, returns, sample, sampling

pytestmark = pytest.mark.skipif(gymnasium.__version__ < "1.1", reason="it has one autoreset mode")
every_mode = pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])


class Countdown(gymnasium.Env):
    """Shows the steps left and the steps taken, and pays by the action. It is cut off after 6."""

    observation_space = spaces.Dict(left=spaces.Box(0, 9, (1,)), taken=spaces.Box(0, 9, (1,)))
    action_space = spaces.Discrete(3, start=1)

    def look(self):
        return {"left": np.float32([self.left]), "taken": np.float32([self.taken])}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left, self.taken = self.np_random.integers(1, 9), 0
        return self.look(), {"at_reset": 1.0}

    def step(self, action):
        self.left, self.taken = self.left - 1, self.taken + 1
        info = {"taken": self.taken} | ({} if self.left else {"success": True})
        return self.look(), 10.0 * action + self.taken, self.left == 0, self.taken == 6, info


def vector(mode, size=3):
    return SyncVectorEnv([Countdown] * size, autoreset_mode=mode)


@every_mode
@pytest.mark.parametrize("horizon", [4, 20])
def test_episodes_are_those_of_the_task_stepped_singly(mode, horizon):
    with sampling(GymnasiumEnv(lambda: vector(mode), horizon)) as sampler:
        batches = [sampler.obtain_samples(epoch, 60) for epoch in range(2)]
    single = GymnasiumEnv(Countdown, horizon)
    episodes = [episode for batch in batches for episode in batch.split()]
    for episode in episodes:
        single.reset()
        single.task.left, taken = episode.observations[0]
        steps = [single.step(action) for action in episode.actions]
        assert (taken, steps[-1].last) == (0, True)
        assert episode.next_observations.tolist() == [s.observation.tolist() for s in steps]
        assert episode.rewards.tolist() == [s.reward for s in steps]
        assert episode.env_infos["taken"].tolist() == [s.env_info["taken"] for s in steps]
        assert episode.env_infos["success"].tolist() == episode.terminals.tolist()
        assert episode.terminals[-1] == (single.task.left == 0)
        assert "at_reset" not in episode.env_infos or np.isnan(episode.env_infos["at_reset"]).all()
    assert {e.step_types[-1] for e in episodes} == {StepType.TERMINAL, StepType.TIMEOUT}
    assert sampler.total_env_steps == sum(len(episode.rewards) for episode in episodes)


@every_mode
def test_short_episodes_are_not_favoured(mode):
    with sampling(GymnasiumEnv(lambda: vector(mode), 5)) as sampler:
        lengths = np.concatenate([sampler.obtain_samples(i, 12).lengths for i in range(150)])
    assert abs(lengths.mean() - 30 / 8) < 3 * scipy.stats.sem(lengths)


class Chores(gymnasium.vector.VectorEnv):
    """Copy i ends every i + 2 steps, and resets in that step. It shows and pays the step count."""

    num_envs = 3
    single_observation_space = spaces.Box(0, 9, (1,))
    single_action_space = spaces.Discrete(2)
    observation_space = spaces.Box(0, 9, (3, 1))
    action_space = spaces.MultiDiscrete([2] * 3)

    def __init__(self, mode):
        self.metadata = {"autoreset_mode": mode} if mode else {}

    def reset(self, *, seed=None, options=None):
        self.time = np.zeros(3)
        return self.time[:, None].copy(), {}

    def step(self, actions):
        reached = self.time + 1
        done = reached == np.arange(2, 5)
        self.time = reached * ~done
        rows = np.array([{"success": np.True_} if each else None for each in done])
        info = {"final_observation": reached[:, None], "final_info": rows} if done.any() else {}
        return self.time[:, None].copy(), reached, done, np.zeros(3, bool), info


@pytest.mark.parametrize("mode", [None, "NextStep", "Disabled", "same"])
def test_a_mode_that_is_missing_or_wrong_is_refused(mode):
    with pytest.raises(ValueError, match="autoreset_mode"):
        sample(GymnasiumEnv(lambda: Chores(mode), 9), 9)


def test_the_names_from_before_gymnasium_1_lose_no_step():
    batch = sample(GymnasiumEnv(lambda: Chores("SameStep"), 9), 6)
    assert returns(batch) == [3, 6, 10] * 2
    assert batch.last_observations.ravel().tolist() == [2, 3, 4] * 2
    assert batch.env_infos["success"].tolist() == batch.terminals.tolist()


class Labelled(gymnasium.vector.VectorWrapper):
    """Adds one info to resets and steps alike."""

    def reset(self, **keywords):
        observations, info = self.env.reset(**keywords)
        return observations, info | {"final_exam": np.full(3, 7.0)}

    def step(self, actions):
        *rest, info = self.env.step(actions)
        return *rest, info | {"final_exam": np.full(3, 7.0)}


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("outermost", [lambda task: task, wrappers.DictInfoToList])
def test_the_infos_of_outer_wrappers_are_kept(mode, outermost):
    def make():
        return outermost(Labelled(wrappers.RecordEpisodeStatistics(vector(mode))))

    batch = sample(GymnasiumEnv(make, 9), 12)
    infos = batch.env_infos
    ends = batch.lengths.cumsum() - 1
    assert set(infos) == {"final_exam", "taken", "success", "episode/r", "episode/l", "episode/t"}
    assert set(infos["final_exam"]) == {7}
    assert infos["episode/l"][ends].tolist() == infos["taken"][ends].tolist() == list(batch.lengths)
    assert np.isnan(np.delete(infos["episode/r"], ends)).all()


def test_the_horizon_is_the_one_that_it_was_made_with():
    def make():
        return gymnasium.make_vec("Pendulum-v1", 2, "sync", max_episode_steps=230)

    assert sample(GymnasiumEnv(make), 1).lengths.tolist() == [230]
    assert GymnasiumEnv(make, 210).spec.max_episode_length == 210


def test_statistics_inside_its_copies_are_refused():
    inside = [gymnasium.wrappers.NormalizeReward]
    with pytest.raises(ValueError, match=r"wrappers\.vector"):
        GymnasiumEnv(lambda: gymnasium.make_vec("Pendulum-v1", 2, "sync", wrappers=inside))


def native():
    return gymnasium.make_vec("CartPole-v1", 8)


def test_rewards_are_logged_as_they_were_before_a_vector_wrapper_normalised_them():
    env = GymnasiumEnv(lambda: wrappers.NormalizeReward(native()), 30)
    batch = sample(env, 20)
    assert set(task_rewards(batch)) == {1} != set(batch.rewards)
    assert env.task.return_rms.count > 100


def test_one_seed_gives_one_batch_and_a_change_reaches_it():
    env = GymnasiumEnv(native, 500)
    assert_same(sample(env, 20), sample(env, 20))
    env.apply(lambda task: setattr(task, "max_episode_steps", 3))
    assert returns(sample(env, 20)) == [3] * 20
    with pytest.raises(ValueError, match="one worker"):
        sample(env, 1, n_workers=2)


@pytest.mark.parametrize(
    "settings", [{"preset": "paper"}, {"preset": "tuned"}, {"preset": "critic", **SMALL_CRITIC}]
)
def test_every_preset_trains_on_one_and_resumes_exactly(tmp_path, settings):
    options = {"horizon": 50, "batch_size": 300, "eval_every": 300, **settings}
    whole = shsodm_garage.train(native, out=tmp_path / "whole", steps=900, **options)
    shsodm_garage.train(native, out=tmp_path / "part", steps=1, **options)
    shsodm_garage.resume(tmp_path / "part", native, steps=900)
    assert results(tmp_path / "part") == results(whole.path)
    assert shsodm_garage.evaluate(whole, native, episodes=11).shape == (11,)


@pytest.mark.parametrize("horizon", [12, 500])
def test_envpools_episodes_replay_in_gymnasium(horizon):
    envpool = pytest.importorskip("envpool")
    env = GymnasiumEnv(lambda: envpool.make_gymnasium("CartPole-v1", num_envs=4), horizon)
    single = GymnasiumEnv("CartPole-v1", horizon)
    for episode in sample(env, 14).split():
        assert abs(episode.observations[0]).max() <= 0.05
        single.reset()
        single.task.unwrapped.state = episode.observations[0].astype(float)
        steps = [single.step(action) for action in episode.actions]
        seen = [step.observation for step in steps]
        np.testing.assert_allclose(episode.next_observations, seen, atol=1e-4)
        assert list(episode.step_types) == [step.step_type for step in steps]
        assert set(episode.rewards) == {1}
