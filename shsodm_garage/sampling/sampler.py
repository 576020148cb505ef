"""A garage Sampler that steps many environments for each policy call."""

import math
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
from garage import Environment, EpisodeBatch
from garage.experiment.deterministic import get_seed
from garage.sampler import Sampler

from shsodm_garage.checks import check_count
from shsodm_garage.envs import streams, wrappers
from shsodm_garage.envs.contract import is_vector
from shsodm_garage.envs.environment import GymnasiumEnv, gymnasium_envs
from shsodm_garage.sampling.actors import Actor, make_actor
from shsodm_garage.sampling.batches import to_batch
from shsodm_garage.sampling.budget import Pace, Plan
from shsodm_garage.sampling.original import Original
from shsodm_garage.sampling.rollout import Changes, Episodes, Pieces, Round
from shsodm_garage.sampling.workers import LocalWorker, WorkerPool

STATE = ("seed", "rounds", "recent_lengths", "episodes", "drawn")


@dataclass
class Learner:
    """Changes the sampler's policy in place, in mid-episode.

    Attributes:
        learn: Takes the latest steps of each episode. One that goes on ends as in a time limit.
            It returns the next `correlation`.
        every: The most steps that it waits for, unless there are more copies than that.
        correlation: Of a plain Gaussian MLP's noise, from one step to the next.
    """

    learn: Callable[[EpisodeBatch], float]
    every: int
    correlation: float = 0


class BatchedSampler(Sampler):
    """Samples whole, seeded episodes. One seed gives the same ones for any number of workers.

    Episodes are planned from recent lengths, and each that starts is run to its end and returned.
    So short episodes get no advantage, and no step goes uncounted. If the batch falls short,
    another round follows; if episodes prove much longer, the last are not started.

    Args:
        agents: The policy, on the CPU. It may not keep state between steps.
        envs: The environment, which is made again for each copy.
        max_episode_length: The horizon. By default, the environment's.
        n_envs: The most environments to step for one policy call. A vector environment has its own.
        n_workers: Processes to sample in. 1 samples in this one.
        seed: By default, the one last given to garage's `set_seed`.
    """

    _learner: Learner | None = None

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
        self._policy, self._env, self._horizon = agents, envs, int(horizon)
        self._n_envs, self._n_workers = n_envs, min(n_workers, n_envs)
        self._seed = next(s for s in (seed, get_seed(), secrets.randbits(63)) if s is not None)
        self._rounds, self._episodes = 0, 0
        self._drawn: list[str] | None = None
        self._original: Original | None = None
        self._recent_lengths = [self._horizon]
        self._workers: LocalWorker | WorkerPool | None = None
        self.total_env_steps = 0

    @property
    def n_workers(self) -> int:
        return self._n_workers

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
        episodes, missing = Episodes(), num_samples
        while missing > 0:
            plan = Plan(missing, self._recent_lengths, self._n_envs, self._horizon)
            self._run_round(episodes, plan.n_episodes, plan)
            self._recent_lengths = list(episodes.lengths().values())
            missing = num_samples - sum(self._recent_lengths)
        return to_batch(episodes, self._env.spec)

    def obtain_episodes(self, n_episodes: int, agent_update: Any = None) -> EpisodeBatch:
        """Exactly `n_episodes` episodes."""
        check_count(n_episodes=n_episodes)
        self._update(agent_update, None)
        self._run_round(episodes := Episodes(), n_episodes, None)
        return to_batch(episodes, self._env.spec)

    @contextmanager
    def teaching(self, learner: Learner) -> Iterator[None]:
        """Within this, `learner` is given every step soon after it is taken."""
        self._learner = learner
        try:
            yield
        finally:
            self._learner = None

    def gather(self, function: Callable[[Any], Any]) -> list[Any]:
        """`function(task)` for the task of each copy that has run, as the last batch left it."""
        return [value for row in self._gather(function) for value in row]

    def shutdown_worker(self) -> None:
        """Close every copy. Sampling again makes new ones."""
        workers, self._workers, self._original = self._workers, None, None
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

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_workers": None, "_original": None, "_learner": None}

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

    def _gather(self, function: Callable[[Any], Any]) -> list[list[Any]]:
        try:
            rows = self._workers.gather(function) if self._workers else {}
        except BaseException:
            self.shutdown_worker()
            raise
        return [rows[copy] for copy in sorted(rows)]

    def _run_round(self, batch: Episodes, n_episodes: int, plan: Plan | None) -> None:
        """Add a round's episodes to `batch`."""
        changes = self._original.changes(self._n_workers == 1) if self._original else None
        if changes is None:
            self._start_workers()
        assert self._workers
        assert self._original
        job = self._next_round(n_episodes, changes or [], plan.pace if plan else None)
        lessons = count()

        def learn(pieces: Pieces) -> Actor:
            if self._learner and pieces:
                with streams.borrowed(f"lesson {next(lessons)} of {job.action_seed}"):
                    self._learner.correlation = self._learner.learn(
                        to_batch(pieces, self._env.spec)
                    )
            return self._actor()

        try:
            episodes = self._workers.run(job, learn)
            # A copy that paused under a learner cannot go on in step with the others.
            while plan and not self._learner and (rest := plan.resume(episodes.lengths())):
                resumed = replace(job, changes=[], starts=rest[0], pace=rest[1])
                episodes.absorb(self._workers.run(resumed, learn))
        except BaseException:
            self.shutdown_worker()
            raise
        self._original.settle(episodes.step_infos, self._gather)
        batch.absorb(episodes, self._episodes)
        self._rounds, self._episodes = self._rounds + 1, self._episodes + n_episodes
        self._drawn = sorted(episodes.drawn)
        self.total_env_steps += sum(episodes.lengths().values())

    def _start_workers(self) -> None:
        self.shutdown_worker()
        original = Original(self._env)
        if self._n_workers == 1:
            self._workers = LocalWorker(self._env, self._n_envs)
        else:
            self._workers = WorkerPool(self._env, self._n_envs, self._n_workers)
        self._original = original

    def _actor(self) -> Actor:
        return make_actor(self._policy, self._learner.correlation if self._learner else 0)

    def _next_round(self, n_episodes: int, changes: Changes, pace: Pace | None) -> Round:
        sequence = np.random.SeedSequence(self._seed, spawn_key=(self._rounds,))
        action_seed, *seeds = sequence.generate_state(n_episodes + 1).tolist()
        # The direct path has no time limit of its own to end an episode.
        horizon = min(self._horizon, self._env.spec.max_episode_length or math.inf)
        n_copies = min(self._n_envs, n_episodes)
        return Round(
            self._actor(),
            action_seed,
            seeds,
            n_copies,
            int(horizon) if isinstance(self._env, GymnasiumEnv) else self._horizon,
            seed=self._seed,
            first=self._episodes,
            changes=changes,
            drawn=self._drawn,
            pace=pace,
            interval=max(1, self._learner.every // n_copies) if self._learner else 0,
        )
