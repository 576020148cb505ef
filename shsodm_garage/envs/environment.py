"""Gymnasium as a garage Environment."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

import akro
import gymnasium
import numpy as np
from garage import Environment, EnvSpec, EnvStep, StepType
from garage.experiment.deterministic import get_seed
from numpy.typing import ArrayLike

from shsodm_garage import __version__
from shsodm_garage.checks import check_count
from shsodm_garage.envs import contract, spaces
from shsodm_garage.envs.changes import History, checksums
from shsodm_garage.envs.copying import Frozen
from shsodm_garage.envs.infos import Info, SteadyInfo, flat_copy
from shsodm_garage.envs.makers import FromFactory, FromId, FromInstance, as_gymnasium
from shsodm_garage.envs.survey import find, layers
from shsodm_garage.envs.wrappers import (
    TASK_REWARD,
    Named,
    forget_return,
    freeze_moments,
    read_moments,
    spy,
    under_reward_normaliser,
    wrap,
    write_moments,
)

STAMP = {"_shsodm_version": __version__}  # In a pickle, for `shsodm migrate` to go by.
TRUNCATED = "TimeLimit.truncated"


class GymnasiumEnv(Environment):
    """A Gymnasium task, or an old-API gym one, with flat observations and bounded actions.

    Args:
        env: An id, such as "Hopper-v5" or "my_module:MyTask-v0", or a factory, such as
            `lambda: MyTask(mass=2)`. Either is made afresh for each copy. An instance is copied.
            A factory may make a vector environment, which only `BatchedSampler` can step.
        max_episode_length: The horizon. By default, the task's own time limit. Beside the
            keyword `max_episode_steps`, the shorter holds.
        rescale_actions: Show the policy [−1, 1] for each finite action interval, as garage's
            `normalize` does. Actions are clipped to their bounds either way.
        wrappers: Gymnasium's, innermost first, each as "Name" or as {"Name": its arguments}.
        **kwargs: For `gymnasium.make`, or for the factory.

    Attributes:
        task_id: Its id, if it was made from one with no keyword arguments.
        actions: The map from a policy's actions to the task's.
    """

    def __init__(
        self,
        env: Any,
        max_episode_length: int | None = None,
        rescale_actions: bool = True,
        wrappers: Sequence[Named] = (),
        **kwargs: Any,
    ) -> None:
        is_factory = isinstance(env, type) or (callable(env) and not hasattr(env, "step"))
        limit = kwargs.pop("max_episode_steps", None)
        check_count(max_episode_length=max_episode_length, max_episode_steps=limit)
        horizon = contract.shorter(max_episode_length, limit)
        self.task_id = env if isinstance(env, str) and not kwargs else None
        maker: FromId | FromFactory | None = None
        if isinstance(env, str):
            maker = FromId(env, horizon, kwargs, wrappers)
        elif is_factory:
            if limit and "max_episode_steps" in inspect.signature(env).parameters:
                kwargs["max_episode_steps"] = limit
            maker = FromFactory(env, kwargs, wrappers)
        elif kwargs:
            raise TypeError(f"keyword arguments ({', '.join(kwargs)}) need an id or a factory")
        task = maker.first(kwargs) if maker else wrap(as_gymnasium(env), wrappers)
        if not (horizon and contract.is_vector(task)):  # Whose copies may have any limit.
            horizon = contract.shorter(horizon, contract.time_limit(task))
        if horizon is None:
            name = self.task_id or contract.name_of(task)
            raise contract.NoTimeLimit(
                f"{name} has no time limit, so it needs a horizon: max_episode_length"
            )
        observed = contract.single_spaces(task)[0]
        self.actions = spaces.action_map(spaces.effective_action_space(task), rescale_actions)
        self._flat_space = spaces.flat_observation_space(observed)
        seen = spaces.policy_observation_space(observed, self._flat_space)
        self._spec = EnvSpec(seen, self.actions.space, horizon)
        self._next_seed: int | None = None
        self._begin(History(task, maker))
        self._expose()

    def _begin(self, history: History) -> None:
        """Start between episodes, with a random stream of our own."""
        self._history = history
        self._task = history.task
        self._space = space = contract.single_spaces(self._task)[0]
        is_flat = isinstance(space, gymnasium.spaces.Box) and len(space.shape) == 1
        self._flat_shape = space.shape if is_flat else None  # Such an array needs only a copy.
        self._steps: int | None = None
        self._is_seeded = self._is_closed = self._is_copy = self._is_exposed = False
        self._reset_info = SteadyInfo()
        self._step_info = SteadyInfo()
        self._unnormalised = under_reward_normaliser(self._task)

    def _expose(self) -> None:
        """A user may now hold the task. Until then, as in garage's workers, none can edit it."""
        self._is_exposed = not self._is_copy
        if self._is_exposed:
            self._history.resume()

    @property
    def task(self) -> gymnasium.Env:
        """The Gymnasium environment, to read. Change it through `apply`."""
        self._expose()
        return self._task

    @task.setter
    def task(self, task: gymnasium.Env) -> None:
        """Another task with the same spaces, which is copied as an instance is."""
        self._begin(History(task, None))
        self._expose()

    @property
    def spec(self) -> EnvSpec:
        return self._spec

    @property
    def observation_space(self) -> akro.Box:
        return self._flat_space

    @property
    def action_space(self) -> akro.Space:
        return self._spec.action_space

    @property
    def render_modes(self) -> list[str]:
        return [self._task.render_mode] if self._task.render_mode else []

    @property
    def name(self) -> str:
        """The task's id, or else its class's name."""
        core = layers(self._task)[-1]
        return getattr(getattr(core, "spec", None), "id", None) or type(core).__name__

    @property
    def history(self) -> History:
        """What the sampler learns the user's changes from."""
        return self._history

    def apply(self, function: Callable[[Any], object]) -> None:
        """Call `function` on `task` now, and on each copy before its next episode.

        This is the one way to change a task. After any other, the next batch is refused.
        """
        self._history.apply(function)

    def become_copy(self) -> None:
        """From now on a sampler steps this environment, and no user holds it."""
        self._is_copy = True

    def own_attributes(self) -> dict[str, object]:
        """The public ones, and so any that a subclass adds."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def seed(self, seed: int) -> None:
        """Seed the next reset."""
        self._next_seed = seed

    def reset(self) -> tuple[np.ndarray, Info]:
        if contract.is_vector(self._task):
            raise contract.TaskError("a vector environment is stepped by BatchedSampler alone")
        seed, self._next_seed = self._next_seed, None
        if seed is None and not self._is_seeded and get_seed() is not None:
            # garage's samplers never seed an environment, so draw from what `set_seed` seeded.
            seed = int(np.random.randint(2**31))
        self._steps = 0
        self._is_seeded = True
        self._is_closed = False
        if self._is_copy and self._unnormalised:
            forget_return(self._task)
        self._history.pause()
        observation, info = contract.reset(self._task, seed)
        self._after_playing()
        info = flat_copy(info)
        return self.flatten(observation), info if self._is_copy else self._reset_info(info)

    def step(self, action: ArrayLike) -> EnvStep:
        if self._steps is None:
            raise RuntimeError("call reset() before step(), and again after an episode ends")
        self._history.pause()
        observation, reward, ending, info = self.advance(self.actions.to_task(action))
        self._steps += 1
        at_horizon = self._steps >= self._spec.max_episode_length
        is_cut = ending is StepType.TIMEOUT or (at_horizon and ending is None)
        # Before the horizon garage's workers stop only at TERMINAL, so an early cut is one too.
        if ending is StepType.TERMINAL or (is_cut and not at_horizon):
            kind = StepType.TERMINAL
        else:
            kind = StepType.get_step_type(self._steps, self._spec.max_episode_length, False)
        if kind in (StepType.TERMINAL, StepType.TIMEOUT):
            self._steps = None
        self._after_playing()
        info = (info if self._is_copy else self._step_info(info)) | {TRUNCATED: is_cut}
        return EnvStep(self._spec, action, reward, observation, info, kind)

    def advance(self, action: object) -> tuple[np.ndarray, float, StepType | None, Info]:
        """One step in the task's own units, with no horizon but the task's."""
        if self._unnormalised is None:
            observation, reward, terminated, truncated, info = contract.step(self._task, action)
        else:
            with spy(self._unnormalised, "step", 1) as rewards:
                observation, reward, terminated, truncated, info = contract.step(self._task, action)
            info = info | {TASK_REWARD: float(np.sum(rewards, dtype=float))}
        ending = StepType.TERMINAL if terminated else StepType.TIMEOUT if truncated else None
        return self.flatten(observation), reward, ending, flat_copy(info)

    def render(self, mode: str) -> Any:
        """Render in the `render_mode` that the task was made with."""
        self._validate_render_mode(mode)
        self._history.pause()
        frame = self._task.render()
        self._after_playing()
        return frame

    def visualize(self) -> None:
        self.render("human")

    def close(self) -> None:
        # garage closes again on deletion, even after a failed __init__.
        if not getattr(self, "_is_closed", True):
            self._is_closed = True
            self._history.pause(is_closing=True)
            self._task.close()

    def flatten(self, observation: object) -> np.ndarray:
        """One of the task's observations, as the policy sees it."""
        if type(observation) is np.ndarray and observation.shape == self._flat_shape:
            return observation.astype(self._flat_space.dtype)
        try:
            return contract.flatten(observation, self._space, self._flat_space.dtype)
        except (ValueError, TypeError, LookupError) as error:
            raise contract.TaskError(
                f"{contract.name_of(self._task)} gave an observation that does not fit its "
                f"observation_space: {error if isinstance(error, ValueError) else repr(error)}"
            ) from error

    def _after_playing(self) -> None:
        if self._is_exposed:
            self._history.resume(is_mid_episode=self._steps is not None)

    def __getstate__(self) -> dict[str, object]:
        history = self._history
        if history.maker:
            history.check()
            recipe = history.maker, history.changes
        else:
            recipe = FromInstance(self._task), []
        left_out = ("_history", "_task", "_unnormalised")
        state = {name: value for name, value in vars(self).items() if name not in left_out}
        return state | STAMP | {"task": (*recipe, read_moments(self._task))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        maker, changes, moments = state.pop("task")
        task = maker()
        for change in changes:
            change(task)
        write_moments(task, moments)
        self.__dict__.update(state)
        self._begin(History(task, None if isinstance(maker, FromInstance) else maker, changes))


def gymnasium_envs(env: Environment) -> list[GymnasiumEnv]:
    """`env` itself, or those that it wraps."""
    return find(env, (GymnasiumEnv,))


@contextmanager
def evaluation_copy(env: Environment) -> Iterator[Environment]:
    """A copy whose wrappers keep the statistics that they have now."""
    with closing(Frozen(env).load()) as twin, ExitStack() as stack:
        for ours, theirs in zip(gymnasium_envs(env), gymnasium_envs(twin), strict=True):
            if ours.history.maker:  # A copy of an instance shares nothing with it.
                stack.callback(ours.history.accept_shared, partial(checksums, theirs.task))
            if read_moments(theirs.task):
                theirs.apply(freeze_moments)
        yield twin
