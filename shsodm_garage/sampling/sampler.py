"""A garage Sampler that steps many environments for each policy call."""

import math
import secrets
from typing import Any

import numpy as np
from garage import Environment, EpisodeBatch, StepType
from garage.experiment.deterministic import get_seed
from garage.sampler import Sampler

from shsodm_garage.optim.checks import check_count
from shsodm_garage.sampling.actors import make_actor
from shsodm_garage.sampling.rollout import Episode, Round
from shsodm_garage.sampling.workers import LocalWorker, WorkerPool


class BatchedSampler(Sampler):
    """Samples whole, seeded episodes. One seed gives the same ones for any number of workers.

    The number of episodes is chosen before they start, from recent lengths, and each is run to
    its end and returned. So short episodes get no advantage, and no step goes uncounted. If the
    batch falls short, another round follows.

    Args:
        agents: The policy, on the CPU. It may not keep state between steps.
        envs: The environment, which is copied for each slot.
        max_episode_length: The horizon. By default, the environment's.
        n_envs: The most environments to step for one policy call.
        n_workers: Processes to sample in. 1 samples in this one.
        seed: By default, the one last given to garage's `set_seed`.
    """

    def __init__(
        self,
        agents: Any,
        envs: Environment,
        *,
        max_episode_length: int | None = None,
        n_envs: int = 16,
        n_workers: int = 1,
        seed: int | None = None,
    ) -> None:
        check_count(max_episode_length=max_episode_length, n_envs=n_envs, n_workers=n_workers)
        if not isinstance(envs, Environment):
            raise TypeError("envs must be one garage Environment, such as GymnasiumEnv(env)")
        horizon = max_episode_length or envs.spec.max_episode_length
        if horizon is None or math.isinf(horizon):
            raise ValueError("the environment has no time limit: pass max_episode_length")
        self._policy, self._env, self._horizon = agents, envs, int(horizon)
        self._n_envs, self._n_workers = n_envs, min(n_workers, n_envs)
        self._seed = next(s for s in (seed, get_seed(), secrets.randbits(63)) if s is not None)
        self._rounds = 0
        self._recent_lengths = [self._horizon]
        self._workers: LocalWorker | WorkerPool | None = None
        self.total_env_steps = 0

    @classmethod
    def from_worker_factory(cls, worker_factory: Any, agents: Any, envs: Any) -> "BatchedSampler":
        horizon, seed = worker_factory._max_episode_length, worker_factory._seed
        n_workers = worker_factory.n_workers
        return cls(agents, envs, max_episode_length=horizon, n_workers=n_workers, seed=seed)

    def obtain_samples(
        self, itr: int, num_samples: int, agent_update: Any = None, env_update: Any = None
    ) -> EpisodeBatch:
        """Whole episodes of at least `num_samples` steps in all."""
        check_count(num_samples=math.ceil(num_samples))
        self._update(agent_update, env_update)
        episodes: list[Episode] = []
        missing = num_samples
        while missing > 0:
            episodes += self._run_round(self._episodes_for(missing))
            self._recent_lengths = [len(episode.rewards) for episode in episodes]
            missing = num_samples - sum(self._recent_lengths)
        return self._to_batch(episodes)

    def obtain_episodes(self, n_episodes: int, agent_update: Any = None) -> EpisodeBatch:
        """Exactly `n_episodes` episodes."""
        check_count(n_episodes=n_episodes)
        self._update(agent_update, None)
        return self._to_batch(self._run_round(n_episodes))

    def shutdown_worker(self) -> None:
        workers, self._workers = self._workers, None
        if workers:
            workers.close()

    def state_dict(self) -> dict[str, Any]:
        """All that later episodes depend on, since every episode starts from a seed."""
        return {
            "seed": self._seed,
            "rounds": self._rounds,
            "recent_lengths": self._recent_lengths,
            "total_env_steps": self.total_env_steps,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._seed, self._rounds = state["seed"], state["rounds"]
        self._recent_lengths = state["recent_lengths"]
        self.total_env_steps = state["total_env_steps"]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_workers": None}

    def _update(self, agent_update: Any, env_update: Any) -> None:
        if isinstance(agent_update, dict | tuple | np.ndarray):
            self._policy.set_param_values(agent_update)
        elif agent_update is not None:
            self._policy = agent_update
        if isinstance(env_update, Environment):
            self.shutdown_worker()
            self._env = env_update
        elif env_update is not None:
            raise TypeError(f"env_update must be an Environment, not {type(env_update).__name__}")

    def _episodes_for(self, steps: int) -> int:
        mean, spread = np.mean(self._recent_lengths), np.std(self._recent_lengths)
        # Half a standard deviation to spare, since a small second round wastes the batching.
        return math.ceil((steps + 0.5 * spread * math.sqrt(steps / mean)) / mean)

    def _run_round(self, n_episodes: int) -> list[Episode]:
        sequence = np.random.SeedSequence(self._seed, spawn_key=(self._rounds,))
        action_seed, *seeds = sequence.generate_state(n_episodes + 1).tolist()
        n_slots = min(self._n_envs, n_episodes)
        job = Round(make_actor(self._policy), action_seed, seeds, n_slots, self._horizon)
        if self._workers is None and self._n_workers == 1:
            self._workers = LocalWorker(self._env, self._n_envs)
        elif self._workers is None:
            self._workers = WorkerPool(self._env, self._n_envs, self._n_workers)
        try:
            episodes = self._workers.run(job)
        except BaseException:
            self.shutdown_worker()
            raise
        self._rounds += 1
        self.total_env_steps += sum(len(episode.rewards) for episode in episodes.values())
        return [episodes[number] for number in range(n_episodes)]

    def _to_batch(self, episodes: list[Episode]) -> EpisodeBatch:
        observations, actions, rewards, last_observations, endings = zip(*episodes, strict=True)
        lengths = np.array([len(episode) for episode in rewards])
        step_types = np.array([StepType.MID], dtype=StepType).repeat(lengths.sum())
        step_types[lengths.cumsum() - lengths] = np.array([StepType.FIRST], dtype=StepType)
        step_types[lengths.cumsum() - 1] = np.array(endings, dtype=StepType)
        return EpisodeBatch(
            env_spec=self._env.spec,
            observations=np.concatenate(observations),
            last_observations=np.array(last_observations),
            actions=np.concatenate(actions),
            rewards=np.concatenate(rewards),
            step_types=step_types,
            lengths=lengths,
            episode_infos={},
            env_infos={},
            agent_infos={},
        )
