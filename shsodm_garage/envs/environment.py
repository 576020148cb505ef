"""Gymnasium as a garage Environment."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import akro
import gymnasium
import numpy as np
from garage import Environment, EnvSpec, EnvStep, StepType
from garage.experiment.deterministic import get_seed

from shsodm_garage.checks import check_count
from shsodm_garage.envs import contract, spaces
from shsodm_garage.envs.copying import Frozen
from shsodm_garage.envs.infos import SteadyInfo, flat_copy
from shsodm_garage.envs.makers import FromFactory, FromId, FromInstance, as_gymnasium
from shsodm_garage.envs.recorder import Recorder
from shsodm_garage.envs.survey import find, layers
from shsodm_garage.envs.wrappers import (
    TASK_REWARD,
    Named,
    forget_return,
    freeze_moments,
    read_moments,
    rewards_of,
    under_reward_normaliser,
    wrap,
    write_moments,
)

TRUNCATED = "TimeLimit.truncated"


class GymnasiumEnv(Environment):
    """A Gymnasium task, or an old-API gym one, with flat observations and bounded actions.

    Args:
        env: An id, such as "Hopper-v5" or "my_module:MyTask-v0", or a factory, such as
            `lambda: MyTask(mass=2)`. Either is made afresh for each copy. An instance is copied.
            A factory may make a vector environment, which only `BatchedSampler` can step.
        max_episode_length: The horizon. By default, the task's own time limit.
        rescale_actions: Show the policy [−1, 1] for each finite action interval, as garage's
            `normalize` does. Actions are clipped to their bounds either way.
        wrappers: Gymnasium's, innermost first, each as "Name" or as {"Name": its arguments}.
        **kwargs: For `gymnasium.make`, or for the factory.

    Attributes:
        task: The Gymnasium environment. An assignment to it reaches every copy before the next
            batch. Make any other change through `apply`.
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
        max_episode_length = kwargs.pop("max_episode_steps", max_episode_length)
        check_count(max_episode_length=max_episode_length)
        self.task_id = env if isinstance(env, str) and not kwargs else None
        maker: FromId | FromFactory | None = None
        if isinstance(env, str):
            maker = FromId(env, max_episode_length, kwargs, wrappers)
            task = maker.first(kwargs)
        elif isinstance(env, type) or (callable(env) and not hasattr(env, "step")):
            maker = FromFactory(env, kwargs, wrappers)
            task = maker.first(kwargs)
        elif kwargs:
            raise TypeError(f"keyword arguments ({', '.join(kwargs)}) need an id or a factory")
        else:
            task = wrap(as_gymnasium(env), wrappers)
        observed, acted = contract.single_spaces(task)
        self.actions = spaces.action_map(acted, rescale_actions)
        self._flat_space = spaces.flat_observation_space(observed)
        seen = spaces.policy_observation_space(observed, self._flat_space)
        horizon = contract.horizon(task, max_episode_length, self.task_id)
        self._spec = EnvSpec(seen, self.actions.space, horizon)
        self._next_seed: int | None = None
        self._begin(task)
        self._recorder = Recorder(task, maker)

    def _begin(self, task: gymnasium.Env) -> None:
        """Start between episodes, with a random stream of our own."""
        self.task, space = task, contract.single_spaces(task)[0]
        is_flat = isinstance(space, gymnasium.spaces.Box) and len(space.shape) == 1
        self._flat_shape = space.shape if is_flat else None  # Such an array needs only a copy.
        self._steps: int | None = None
        self._is_seeded = self._is_closed = self._is_copy = False
        self._reset_info, self._step_info = SteadyInfo(), SteadyInfo()
        self._space, self._payer = space, under_reward_normaliser(task)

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
        return [self.task.render_mode] if self.task.render_mode else []

    @property
    def name(self) -> str:
        """The task's id, or else its class's name."""
        core = layers(self.task)[-1]
        return getattr(getattr(core, "spec", None), "id", None) or type(core).__name__

    @property
    def recorder(self) -> Recorder:
        """What the sampler learns the user's changes from."""
        if not self._recorder.follows(self.task):  # Wrapped anew, so only a copy can match it.
            self._recorder = Recorder(self.task, None)
        return self._recorder

    def apply(self, function: Callable[[gymnasium.Env], object]) -> None:
        """Call `function` on `task` now, and on each copy before its next episode."""
        self.recorder.apply(function)

    def become_copy(self) -> None:
        """From now on a sampler steps this environment, and no user holds it."""
        self._recorder.stop()
        self._is_copy = True

    def own_attributes(self) -> dict[str, Any]:
        """The public ones but the task, and so any that a subclass adds."""
        return {k: v for k, v in vars(self).items() if k != "task" and not k.startswith("_")}

    def seed(self, seed: int) -> None:
        """Seed the next reset."""
        self._next_seed = seed

    def reset(self) -> tuple[np.ndarray, dict[str, Any]]:
        if contract.is_vector(self.task):
            raise contract.TaskError("a vector environment is stepped by BatchedSampler alone")
        seed, self._next_seed = self._next_seed, None
        if seed is None and not self._is_seeded and get_seed() is not None:
            # garage's samplers never seed an environment, so draw from what `set_seed` seeded.
            seed = int(np.random.randint(2**31))
        self._steps, self._is_seeded, self._is_closed = 0, True, False
        if self._is_copy and self._payer:
            forget_return(self.task)
        observation, info = contract.reset(self.task, seed)
        info = flat_copy(info)
        return self.flatten(observation), info if self._is_copy else self._reset_info(info)

    def step(self, action: Any) -> EnvStep:
        if self._steps is None:
            raise RuntimeError("call reset() before step(), and again after an episode ends")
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
        info = (info if self._is_copy else self._step_info(info)) | {TRUNCATED: is_cut}
        return EnvStep(self._spec, action, reward, observation, info, kind)

    def advance(self, action: Any) -> tuple[np.ndarray, float, StepType | None, dict[str, Any]]:
        """One step in the task's own units, with no horizon but the task's."""
        if self._payer is None:
            observation, reward, terminated, truncated, info = contract.step(self.task, action)
        else:
            with rewards_of(self._payer) as paid:
                observation, reward, terminated, truncated, info = contract.step(self.task, action)
            info = info | {TASK_REWARD: float(np.sum(paid))}
        ending = StepType.TERMINAL if terminated else StepType.TIMEOUT if truncated else None
        return self.flatten(observation), reward, ending, flat_copy(info)

    def render(self, mode: str) -> Any:
        """Render in the `render_mode` that the task was made with."""
        self._validate_render_mode(mode)
        return self.task.render()

    def visualize(self) -> None:
        self.render("human")

    def close(self) -> None:
        # garage closes again on deletion, even after a failed __init__.
        if not getattr(self, "_is_closed", True):
            self._is_closed = True
            self.task.close()

    def flatten(self, observation: Any) -> np.ndarray:
        """One of the task's observations, as the policy sees it."""
        if type(observation) is np.ndarray and observation.shape == self._flat_shape:
            return observation.astype(self._flat_space.dtype)
        try:
            return contract.flatten(observation, self._space, self._flat_space.dtype)
        except (ValueError, TypeError, LookupError) as error:
            raise contract.TaskError(
                f"{contract.name_of(self.task)} gave an observation that does not fit its "
                f"observation_space: {error if isinstance(error, ValueError) else repr(error)}"
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        recorder = self.recorder
        if recorder.maker:
            recorder.check(is_first=True)
        changes = recorder.journal.since(0) if recorder.maker else []
        state = {k: v for k, v in vars(self).items() if k not in ("_recorder", "_payer")}
        maker = recorder.maker or FromInstance(self.task)
        return state | {"task": (maker, changes, read_moments(self.task))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        maker, changes, moments = state["task"]
        task = maker()
        for change in changes:
            change(task)
        write_moments(task, moments)
        self.__dict__.update(state)
        self._begin(task)
        self._recorder = Recorder(task, None if isinstance(maker, FromInstance) else maker, changes)


def gymnasium_envs(env: Environment) -> list[GymnasiumEnv]:
    """`env` itself, or those that it wraps."""
    return find(env, (GymnasiumEnv,))


@contextmanager
def evaluation_copy(env: Environment) -> Iterator[Any]:
    """A copy whose wrappers keep the statistics that they have now."""
    recorders = [each.recorder for each in gymnasium_envs(env)]
    with ExitStack() as stack:
        for recorder in recorders:  # What the copy writes to a shared object is no edit.
            recorder.compare()
            stack.callback(recorder.accept)
        twin = stack.enter_context(closing(Frozen(env).load()))
        for each in gymnasium_envs(twin):
            if read_moments(each.task):
                each.apply(freeze_moments)
        yield twin
