"""From a config to the objects that garage's Trainer takes."""

from typing import Any

from garage import EnvSpec
from garage.np.baselines import LinearFeatureBaseline
from garage.sampler import Sampler
from garage.torch.policies import GaussianMLPPolicy

from shsodm_garage import algos
from shsodm_garage.algos.device import resolve_device
from shsodm_garage.errors import UserError
from shsodm_garage.estimators import MLPBaseline
from shsodm_garage.policies import CategoricalMLPPolicy, DiagonalGaussianMLPPolicy
from shsodm_garage.runs.machine import check_memory
from shsodm_garage.sampling import BatchedSampler, GymnasiumEnv
from shsodm_garage.settings.config import Config, SecondOrderConfig

ALGORITHMS: dict[str, type[algos.OnPolicyAlgorithm]] = {
    "shsodm": algos.SHSODM,
    "vr-shsodm": algos.VRSHSODM,
    "scrn": algos.SCRN,
    "vr-scrn": algos.VRSCRN,
    "trpo": algos.TRPO,
    "vpg": algos.VPG,
    "ppo": algos.PPO,
}


def make_env(config: Config, **extra_kwargs: Any) -> GymnasiumEnv:
    try:
        return GymnasiumEnv(config.env, config.horizon, **{**config.env_kwargs, **extra_kwargs})
    except (ValueError, TypeError) as error:
        raise UserError(str(error)) from error


def make_policy(config: Config, env_spec: EnvSpec) -> Any:
    sizes, normalise, gain = config.hidden_sizes, config.normalise_observations, config.hidden_gain
    if hasattr(env_spec.action_space, "n"):
        return CategoricalMLPPolicy(env_spec, sizes, normalise, hidden_gain=gain)
    if config.policy == "diagonal":
        return DiagonalGaussianMLPPolicy(
            env_spec, sizes, config.init_std, normalise, hidden_gain=gain
        )
    return GaussianMLPPolicy(env_spec, sizes, init_std=config.init_std)


def make_baseline(config: Config, env_spec: EnvSpec) -> Any:
    if config.baseline == "linear":
        return LinearFeatureBaseline(env_spec, reg_coeff=config.baseline_ridge)
    return MLPBaseline(
        env_spec,
        config.hidden_sizes,
        config.critic_learning_rate,
        config.critic_epochs,
        config.critic_minibatch_size,
        config.critic_activation,
    )


def make_algorithm(
    config: Config, env_spec: EnvSpec, policy: Any, baseline: Any, sampler: Sampler
) -> algos.OnPolicyAlgorithm:
    options = config.algorithm_options()
    if isinstance(config, SecondOrderConfig):
        options["device"] = config.device
    return ALGORITHMS[config.algo](env_spec, policy, baseline, sampler, **options)


def build(
    config: Config, concurrent_runs: int = 1
) -> tuple[GymnasiumEnv, BatchedSampler, algos.OnPolicyAlgorithm]:
    """Everything a run needs. This starts no work, so it also serves to check a config."""
    env = make_env(config)
    check_memory(config, env.spec, concurrent_runs)
    try:
        resolve_device(config.device)
        policy = make_policy(config, env.spec)
        sampler = BatchedSampler(
            policy, env, n_envs=config.n_envs, n_workers=config.workers, seed=config.seed
        )
        baseline = make_baseline(config, env.spec)
        return env, sampler, make_algorithm(config, env.spec, policy, baseline, sampler)
    except ValueError as error:
        raise UserError(str(error)) from error
