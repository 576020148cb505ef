"""From a config to the objects that garage's Trainer takes."""

from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any, NamedTuple

import gymnasium
from garage import EnvSpec
from garage.np.baselines import Baseline, LinearFeatureBaseline
from garage.sampler import Sampler
from garage.torch.policies import GaussianMLPPolicy
from garage.torch.policies.stochastic_policy import StochasticPolicy

from shsodm_garage import algos, policies
from shsodm_garage.algos.device import resolve_device
from shsodm_garage.envs import GymnasiumEnv, NoTimeLimit
from shsodm_garage.errors import UserError
from shsodm_garage.estimators import MLPBaseline, NormalisedLinearBaseline
from shsodm_garage.policies.actions import actions_of
from shsodm_garage.runs.machine import check_memory
from shsodm_garage.runs.process import set_seed
from shsodm_garage.runs.saved import SavedRun
from shsodm_garage.sampling import BatchedSampler
from shsodm_garage.settings.algorithms import find_rule
from shsodm_garage.settings.config import FACTORY, POLICY_KEYS, BaseConfig, TrajectoryConfig
from shsodm_garage.store.migrate.snapshots import keep_declared_actions
from shsodm_garage.store.snapshot import Spaces

ALGORITHMS: dict[str, type[algos.OnPolicyAlgorithm]] = {
    "shsodm": algos.SHSODM,
    "vr-shsodm": algos.VRSHSODM,
    "scrn": algos.SCRN,
    "vr-scrn": algos.VRSCRN,
    "trpo": algos.TRPO,
    "vpg": algos.VPG,
    "ppo": algos.PPO,
}
GAUSSIANS = {
    "diagonal": policies.DiagonalGaussianMLPPolicy,
    "two-headed": policies.TwoHeadedGaussianMLPPolicy,
    "squashed": policies.SquashedGaussianMLPPolicy,
}


# An id, a factory, an instance of a task, or a GymnasiumEnv.
Task = str | Callable[..., object] | gymnasium.Env | gymnasium.vector.VectorEnv | GymnasiumEnv


class Parts(NamedTuple):
    """What a run is made of."""

    env: GymnasiumEnv
    sampler: BatchedSampler
    algorithm: algos.Algorithm


def make_env(
    config: BaseConfig, factory: Task | None = None, stored: Spaces | None = None
) -> GymnasiumEnv:
    """The config's task, which a config from a factory can only name.

    `stored` has the spaces of a saved policy that is to act in it.
    """
    if config.has_factory and factory is None:
        raise UserError(
            f"this run's task, {config.env.removesuffix(FACTORY)}, came from a factory, which its "
            "folder does not hold. Give the factory again from Python, as `env=` to "
            "shsodm_garage.resume, evaluate, export or load_policy."
        )
    kwargs: dict[str, Any] = config.env_kwargs
    if isinstance(factory, GymnasiumEnv):
        env = factory
        if kwargs or config.wrappers or config.horizon not in (None, env.spec.max_episode_length):
            raise UserError("a GymnasiumEnv has its own horizon and arguments: give them to it")
    else:
        task = config.env if factory is None else factory
        try:
            env = GymnasiumEnv(task, config.horizon, wrappers=config.wrappers, **kwargs)
        except NoTimeLimit as error:
            raise UserError(
                "this task has no time limit that Gymnasium can see, so it needs the setting "
                "`horizon`: --set horizon=1000, or horizon=1000 from Python"
            ) from error
        except (ValueError, TypeError) as error:
            raise UserError(str(error)) from error
    if env.task is factory:
        env._is_closed = True  # The caller's to close, and garage would do so on deletion.
    source = SavedRun(config.init_from) if config.init_from else None
    if spaces := source.snapshot.spaces if source else stored:
        keep_declared_actions(env, spaces.action_bounds)
    if source:
        source.check_spaces(env, to_train=True)
        source.restore_wrappers(env)
    return env


def closing_ours(env: GymnasiumEnv, factory: Task | None) -> AbstractContextManager[GymnasiumEnv]:
    """Close the environment afterwards, unless it is the caller's own."""
    return nullcontext(env) if env is factory else closing(env)


def make_policy(config: BaseConfig, env_spec: EnvSpec) -> StochasticPolicy:
    """A new policy, or with `init_from` that run's."""
    policy = _new_policy(config, env_spec)
    if config.init_from:
        _start_from(SavedRun(config.init_from), config, policy)
    return policy


def _new_policy(config: BaseConfig, env_spec: EnvSpec) -> StochasticPolicy:
    sizes = config.hidden_sizes
    normalise = config.normalise_observations
    gain = config.hidden_gain
    kind = actions_of(env_spec.action_space).kind
    if kind == "discrete":
        return policies.CategoricalMLPPolicy(env_spec, sizes, normalise, hidden_gain=gain)
    if kind == "multi":
        return policies.MultiCategoricalMLPPolicy(env_spec, sizes, normalise, hidden_gain=gain)
    if config.policy == "garage":
        return GaussianMLPPolicy(env_spec, sizes, init_std=config.init_std)
    return GAUSSIANS[config.policy](
        env_spec,
        sizes,
        config.init_std,
        normalise,
        hidden_gain=gain,
        initialisation=config.initialisation,
    )


def make_baseline(config: BaseConfig, env_spec: EnvSpec) -> Baseline | None:
    """None for the critic estimator, which has no baseline."""
    if not isinstance(config, TrajectoryConfig):
        return None
    if config.baseline == "linear":
        kind = NormalisedLinearBaseline if config.normalise_observations else LinearFeatureBaseline
        return kind(env_spec, reg_coeff=config.baseline_ridge)
    return MLPBaseline(
        env_spec,
        config.hidden_sizes,
        config.critic_learning_rate,
        config.critic_epochs,
        config.critic_minibatch_size,
        config.critic_activation,
    )


def make_algorithm(
    config: BaseConfig,
    env_spec: EnvSpec,
    policy: StochasticPolicy,
    baseline: Baseline | None,
    sampler: Sampler,
) -> algos.Algorithm:
    """The config's algorithm, on these parts."""
    options = config.algorithm_options()
    if config.takes_rule:
        options |= {"device": config.device, "rule": find_rule(config.algo)}
    if config.estimator == "critic":
        options["is_trained"] = config.init_from is not None
        return algos.CriticAlgorithm(env_spec, policy, sampler, **options)
    kind = ALGORITHMS.get(config.algo, algos.SecondOrderAlgorithm)
    return kind(env_spec, policy, baseline, sampler, **options)


def build(
    config: BaseConfig,
    concurrent_runs: int = 1,
    factory: Task | None = None,
    stored: Spaces | None = None,
) -> Parts:
    """Everything a run needs. This starts no work, so it also serves to check a config."""
    env = make_env(config, factory, stored)
    try:
        check_memory(config, env.spec, concurrent_runs)
        resolve_device(config.device)
        policy = make_policy(config, env.spec)
        sampler = BatchedSampler(
            policy, env, n_envs=config.n_envs, n_workers=config.workers, seed=config.seed
        )
        baseline = make_baseline(config, env.spec)
        return Parts(env, sampler, make_algorithm(config, env.spec, policy, baseline, sampler))
    except ValueError as error:
        raise UserError(str(error)) from error


def build_seeded(
    config: BaseConfig, factory: Task | None = None, stored: Spaces | None = None
) -> Parts:
    """The parts as the config's seed makes them."""
    set_seed(config.seed)
    return build(config, factory=factory, stored=stored)


def _start_from(source: SavedRun, config: BaseConfig, policy: StochasticPolicy) -> None:
    source.check_unedited("continued", ("policy",))
    for key in POLICY_KEYS:
        if (theirs := getattr(source.config, key)) != (ours := getattr(config, key)):
            raise UserError(f"the policy in {source.folder.path} has {key} {theirs}, not {ours}")
    source.load_into(policy)
