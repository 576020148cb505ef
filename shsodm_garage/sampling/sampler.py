"""A garage Sampler that steps many environments for each policy call."""

import math
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

import gymnasium
import numpy as np
from garage import Environment, EpisodeBatch
from garage.experiment.deterministic import get_seed
from garage.sampler import Sampler, WorkerFactory

from shsodm_garage.checks import check_count
from shsodm_garage.envs import streams, wrappers
from shsodm_garage.envs.contract import is_vector
from shsodm_garage.envs.environment import STAMP, GymnasiumEnv, gymnasium_envs
from shsodm_garage.sampling.actors import Actor, make_actor
from shsodm_garage.sampling.batches import to_batch
from shsodm_garage.sampling.job import Job, episodes_for
from shsodm_garage.sampling.original import Original
from shsodm_garage.sampling.rollout import Episodes, Fragments
from shsodm_garage.sampling.workers import LocalWorker, WorkerPool

STATE = ("seed", "rounds", "recent_lengths", "episodes", "drawn")


@dataclass
class Learner:
    """Changes the sampler's policy in place, in mid-episode.

    Attributes:
        learn: Takes the latest steps of each episode. One that goes on ends as in a time limit.
        every: The most steps that it waits for, unless there are more copies than that.
        correlation: Of a plain Gaussian MLP's noise between steps, in every fourth copy.
    """

    learn: Callable[[EpisodeBatch], object]
    every: int
    correlation: float = 0


class BatchedSampler(Sampler):
    """Samples whole, seeded episodes. One seed gives the same ones for any number of workers.

    Episodes are planned from recent lengths, and each that starts is run to its end and returned.
    So short episodes get no advantage, and no step goes uncounted. If the batch falls short,
    another rollout follows; if episodes prove much longer, the last are not started. Copies that
    disturb each other, as through a global simulator, are refused unless `n_envs` is 1.

    Args:
        agents: The policy, on the CPU. It may not keep state between steps.
        envs: The environment, which is made again for each copy.
        max_episode_length: The horizon. By default, the environment's.
        n_envs: The most environments to step for one policy call. A vector environment has its own.
        n_workers: Processes to sample in. 1 samples in this one.
        seed: By default, the one last given to garage's `set_seed`.
    """

    _learner: Learner | None = None
    _is_checked = False  # Whether the copies are known to be independent.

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
        if isinstance(envs, GymnasiumEnv) and is_vector(envs.task):
            if n_workers > 1:
                raise ValueError("a vector environment does its own sharing out: use one worker")
            n_envs = int(envs.task.num_envs)  # type: ignore[attr-defined]
        self._policy = agents
        self._env = envs
        self._horizon = int(horizon)
        self._n_envs = n_envs
        self._n_workers = min(n_workers, n_envs)
        self._seed = next(s for s in (seed, get_seed(), secrets.randbits(63)) if s is not None)
        self._rounds = 0  # Rollouts so far.
        self._episodes = 0  # That they planned.
        self._drawn: list[str] | None = None
        self._original: Original | None = None
        self._recent_lengths = [self._horizon]
        self._workers: LocalWorker | WorkerPool | None = None
        self.total_env_steps = 0

    @property
    def n_workers(self) -> int:
        return self._n_workers

    @classmethod
    def from_worker_factory(
        cls, worker_factory: WorkerFactory, agents: object, envs: Environment
    ) -> "BatchedSampler":
        return cls(
            agents,
            envs,
            max_episode_length=worker_factory._max_episode_length,
            n_workers=worker_factory.n_workers,
            seed=worker_factory._seed,
        )

    def obtain_samples(
        self,
        itr: int,
        num_samples: int,
        agent_update: object = None,
        env_update: Environment | None = None,
    ) -> EpisodeBatch:
        """Whole episodes of at least `num_samples` steps in all."""
        check_count(num_samples=math.ceil(num_samples))
        self._update(agent_update, env_update)
        episodes = Episodes()
        missing = num_samples
        while missing > 0:
            episodes.absorb(self._roll_out(episodes_for(missing, self._recent_lengths), missing))
            self._recent_lengths = episodes.lengths()
            missing = num_samples - sum(self._recent_lengths)
        return to_batch(episodes, self._env.spec)

    def obtain_episodes(self, n_episodes: int, agent_update: object = None) -> EpisodeBatch:
        """Exactly `n_episodes` episodes."""
        check_count(n_episodes=n_episodes)
        self._update(agent_update, None)
        return to_batch(self._roll_out(n_episodes, math.inf), self._env.spec)

    @contextmanager
    def learning_online(self, learner: Learner) -> Iterator[None]:
        """Within this, `learner` is given every step soon after it is taken."""
        self._learner = learner
        try:
            yield
        finally:
            self._learner = None

    def gather(self, function: Callable[[Any], object]) -> list[Any]:
        """`function(task)` for the task of each copy that has run, as the last batch left it."""
        return [value for row in self._gather(function) for value in row]

    def shutdown_worker(self) -> None:
        """Close every copy. Sampling again makes new ones."""
        workers = self._workers
        self._workers = self._original = None
        if workers:
            workers.close()

    def state_dict(self) -> dict[str, Any]:
        """All that later episodes depend on, since every episode starts from a seed."""
        moments = [wrappers.read_moments(env.task) for env in gymnasium_envs(self._env)]
        return {
            **{name: getattr(self, f"_{name}") for name in STATE},
            "total_env_steps": self.total_env_steps,
            "moments": [[[np.asarray(x).tolist() for x in m] for m in task] for task in moments],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["seed"] != self._seed:
            self.shutdown_worker()  # Its copies were made from the other seed.
        for name in STATE:
            setattr(self, f"_{name}", state[name])
        self.total_env_steps = state["total_env_steps"]
        for env, moments in zip(gymnasium_envs(self._env), state["moments"], strict=False):
            wrappers.write_moments(env.task, moments)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | STAMP | dict.fromkeys(("_workers", "_original", "_learner"))

    def _update(self, agent_update: object, env_update: Environment | None) -> None:
        if isinstance(agent_update, dict | tuple | np.ndarray):
            self._policy.set_param_values(agent_update)
        elif agent_update is not None:
            self._policy = agent_update
        if isinstance(env_update, Environment):
            self.shutdown_worker()
            self._env = env_update
            self._is_checked = False
        elif env_update is not None:
            raise TypeError(f"env_update must be an Environment, not {type(env_update).__name__}")

    def _gather(self, function: Callable[[gymnasium.Env], object]) -> list[list[object]]:
        if not self._workers:
            return []
        with self._closing_on_failure():
            replies = self._workers.call(lambda group: group.copies.gather(function))
        rows = {copy: row for reply in replies for copy, row in reply.items()}
        return [rows[copy] for copy in sorted(rows)]

    @contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.shutdown_worker()
            raise

    def _roll_out(self, n_episodes: int, steps: float) -> Episodes:
        """That many episodes, or fewer if they take far more than these steps."""
        if not (self._original and self._workers) or self._original.is_outdated():
            self.shutdown_worker()
            self._original = Original(self._env)
            kind = LocalWorker if self._n_workers == 1 else WorkerPool
            self._workers = kind(self._env, self._n_workers)
        job = self._next_job(n_episodes, steps)
        updates = count()

        def learn(fragments: Fragments) -> Actor:
            assert self._learner
            with streams.borrowed(f"update {next(updates)} of {job.action_seed}"):
                self._learner.learn(to_batch(fragments, self._env.spec))
            return self._actor()

        with self._closing_on_failure():
            if job.n_copies > 1 and not self._is_checked:
                self._workers.call(lambda group: group.check_independent(job), n_workers=1)
                self._is_checked = True
            episodes = self._workers.run(job, learn)
        self._original.absorb(episodes.step_infos, self._gather)
        self._rounds += 1
        # A learner's job has spare numbers, and to skip them would skip tasks of a round robin.
        self._episodes = max(episodes if self._learner else job.episode_seeds) + 1
        self._drawn = sorted(episodes.drawn)
        self.total_env_steps += sum(episodes.lengths())
        return episodes

    def _actor(self) -> Actor:
        return make_actor(self._policy, self._learner.correlation if self._learner else 0)

    def _next_job(self, n_episodes: int, steps: float) -> Job:
        assert self._original
        n_copies = min(self._n_envs, n_episodes)
        quota = steps / self._n_envs
        if self._learner and steps < math.inf:
            # The steps alone end it, however short the episodes are.
            quota = steps / n_copies
            n_episodes = math.ceil(steps) + n_copies - 1
        sequence = np.random.SeedSequence(self._seed, spawn_key=(self._rounds,))
        action_seed, *seeds = sequence.generate_state(n_episodes + 1).tolist()
        horizon = self._horizon
        if isinstance(self._env, GymnasiumEnv):  # We step it past its own check of the horizon.
            horizon = min(horizon, self._env.spec.max_episode_length)
        return Job(
            self._actor(),
            action_seed,
            dict(enumerate(seeds, self._episodes)),
            n_copies,
            horizon,
            seed=self._seed,
            updates=self._original.updates(),
            drawn=self._drawn,
            quota=quota,
            interval=max(1, self._learner.every // n_copies) if self._learner else 0,
        )
