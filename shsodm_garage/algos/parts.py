"""Checks on the policy, baseline and sampler that an algorithm is given."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from garage import EnvSpec
from garage.np.baselines import LinearFeatureBaseline
from garage.sampler import MultiprocessingSampler
from garage.torch import global_device
from garage.torch.policies import DiscreteCNNPolicy
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, kl_divergence

from shsodm_garage.estimators import likelihood
from shsodm_garage.estimators.critic.continuous import gaussian_outputs
from shsodm_garage.estimators.jacobians import trainable
from shsodm_garage.estimators.trajectory.likelihoods import Likelihood
from shsodm_garage.optim import custom_functions, read, write
from shsodm_garage.policies import trials
from shsodm_garage.policies.actions import actions_of

DIFFERENCES = {torch.float64: (1e-7, 1e-3), torch.float32: (1e-4, 5e-2)}  # Spacing, tolerance.
MAX_LINEAR_INPUTS = 3000  # The linear baseline solves a dense system of twice this size.


def check_policy(policy: nn.Module, env_spec: EnvSpec) -> None:
    """Refuse, by name, a policy that an update would fail on or silently get wrong."""
    name = type(policy).__name__
    _check_parameters(policy)
    trials.check_layers(policy)
    with _trial(policy, env_spec) as (trial, rows), torch.no_grad():
        distribution = trial(rows)[0]
        if not isinstance(distribution, Distribution):
            raise TypeError(f"the policy must be stochastic, and {name} gives no distribution")
        try:
            kl_divergence(distribution, distribution)
        except NotImplementedError:
            raise TypeError(f"torch has no KL divergence for {name}'s distribution") from None
        if distribution.batch_shape != (len(rows),):
            if isinstance(policy, DiscreteCNNPolicy):
                raise TypeError(
                    f"{name} tosses a coin for each action instead of choosing one of them: "
                    "use CategoricalCNNPolicy"
                )
            raise TypeError(f"{name} must give one distribution a step: wrap it in Independent")
        _check_actions(name, distribution, env_spec.action_space)
        trials.check_is_a_function(trial, rows)


def check_gaussian_or_discrete(policy: nn.Module, env_spec: EnvSpec) -> None:
    """Refuse continuous actions that the critic cannot reparameterise."""
    if actions_of(env_spec.action_space).kind == "box":
        with _trial(policy, env_spec) as (trial, rows):
            gaussian_outputs(trial(rows)[0])


def check_second_derivatives(policy: nn.Module, env_spec: EnvSpec) -> None:
    """Refuse a policy whose second derivatives torch cannot give, or would give wrongly."""
    with _trial(policy, env_spec) as (trial, rows), torch.enable_grad():
        actions = trial(rows)[0].sample()
        steps = likelihood(trial, rows, actions)
        try:
            steps.hvp(steps.weigh(torch.ones_like(steps.log_probs)), torch.zeros_like)
            if custom := custom_functions(steps.log_probs):
                _compare_with_differences(trial, rows, actions, ", ".join(sorted(custom)))
        except RuntimeError as error:
            raise TypeError(
                f"torch cannot differentiate {type(policy).__name__} twice ({error}): "
                "replace that layer, or use VPG or PPO"
            ) from error


def _compare_with_differences(trial: nn.Module, rows: Tensor, actions: Tensor, name: str) -> None:
    """A product with the Hessian must be the gradient's change along that direction."""
    dtype = torch.float64
    try:
        likelihood(trial.double(), rows.double(), actions).log_probs.sum().backward()
    except (RuntimeError, TypeError):  # The policy insists on float32.
        dtype = torch.float32
    spacing, tolerance = DIFFERENCES[dtype]
    parameters = trainable(trial.to(dtype))
    start = read(parameters)
    weights = torch.ones(len(rows), dtype=dtype)

    def at(point: Tensor) -> tuple[Likelihood, Tensor]:
        write(parameters, point)
        steps = likelihood(trial, rows.to(dtype), actions)
        return steps, steps.weigh(weights)

    # One tensor at a time, since a new policy's last layer would dwarf the others' curvature.
    for part in torch.arange(len(start)).split([p.numel() for p in parameters]):
        direction = torch.zeros_like(start).index_put((part,), torch.randn_like(start[part]))
        change = (at(start + spacing * direction)[1] - at(start - spacing * direction)[1])[part]
        steps, gradient = at(start)
        error = steps.hvp(direction, torch.zeros_like)[part] - change / (2 * spacing)
        if error.norm() > tolerance * (change.norm() / (2 * spacing) + gradient[part].norm()):
            raise RuntimeError(f"{name} has no second derivative, or a wrong one")


@contextmanager
def _trial(policy: nn.Module, env_spec: EnvSpec) -> Iterator[tuple[nn.Module, Tensor]]:
    """A copy of the policy and observations for it. The run's random stream is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        trial = trials.trial_copy(policy)
        yield trial, trials.trial_observations(trial, env_spec)


def _check_parameters(policy: nn.Module) -> None:
    name = type(policy).__name__
    if not isinstance(policy, nn.Module):
        raise TypeError(f"the policy must be a torch module, and {name} is not")
    parameters = list(policy.parameters())
    if any(map(nn.parameter.is_lazy, parameters)):
        raise TypeError(f"{name} has lazy layers with no weights yet: call it once first")
    if not any(parameter.requires_grad for parameter in parameters):
        raise TypeError(f"{name} has nothing to learn: all its parameters are frozen")
    if device := next((p.device for p in parameters if not p.is_cpu), None):
        raise TypeError(
            f"{name} is on {device}, but sampling needs it on the CPU: call policy.cpu(), and "
            "pass device= to SHSODM or SCRN to update on a GPU"
        )
    dtypes = {parameters[0].dtype} | {p.dtype for p in parameters if p.requires_grad}
    if not dtypes <= {torch.float32, torch.float64}:
        raise TypeError(
            f"{name} has {' and '.join(sorted(map(str, dtypes)))} parameters, but an update needs "
            "float32 or float64: call policy.float()"
        )


def _check_actions(name: str, distribution: Distribution, space: Any) -> None:
    base = getattr(distribution, "base_dist", distribution)
    choices = base.logits.shape[-1] if isinstance(base, Categorical) else None
    size = distribution.event_shape.numel()
    kind = actions_of(space).kind
    if kind == "discrete":
        if distribution.event_shape:
            raise TypeError(f"{name} cannot choose Discrete actions: use CategoricalMLPPolicy")
        if choices and choices > space.n:
            raise TypeError(f"{name} chooses among {choices} actions, and the task has {space.n}")
    elif kind == "multi":
        if size != np.size(space.nvec) or not getattr(distribution.support, "is_discrete", True):
            raise TypeError(
                f"{name} cannot choose MultiDiscrete or MultiBinary actions: "
                "use MultiCategoricalMLPPolicy"
            )
    elif size != space.flat_dim:
        raise TypeError(
            f"{name} gives actions of size {size}, and the task's have {space.flat_dim}"
        )


def check_baseline(baseline: object, env_spec: EnvSpec) -> None:
    if not (hasattr(baseline, "fit") and hasattr(baseline, "predict")):
        raise TypeError(
            "baseline must have fit and predict, as LinearFeatureBaseline and MLPBaseline do; "
            f"{type(baseline).__name__} does not"
        )
    size = env_spec.observation_space.flat_dim
    if isinstance(baseline, LinearFeatureBaseline) and size > MAX_LINEAR_INPUTS:
        warnings.warn(
            f"on observations of {size} values, a linear baseline solves a system of "
            f"{32e-9 * int(size) ** 2:.1f} GB each epoch: use MLPBaseline",
            stacklevel=2,
        )


def check_sampler(sampler: object, policy: nn.Module) -> None:
    if isinstance(sampler, MultiprocessingSampler) and sampler._factory._seed is None:
        message = "pass seed= to MultiprocessingSampler, or its workers all draw the same episodes"
        warnings.warn(message, stacklevel=2)
    # garage's samplers call `get_action`, and garage's casts to float32 on its global device.
    is_garages = type(sampler).__module__.startswith("garage.")
    if not (
        is_garages and getattr(type(policy), "get_action", None) is StochasticPolicy.get_action
    ):
        return
    pair = f"{type(sampler).__name__} would give {type(policy).__name__}"
    remedy = "use BatchedSampler, or derive the policy from shsodm_garage.policies.TorchPolicy"
    if (device := global_device()) is not None and device.type != "cpu":
        raise TypeError(
            f"after set_gpu_mode(True), {pair} observations on {device}, and the policy must stay "
            f"on the CPU: call set_gpu_mode(False), or {remedy}. device= puts the update on a GPU"
        )
    if next(policy.parameters()).dtype == torch.float64:
        raise TypeError(f"{pair} float32 observations, and its parameters are float64: {remedy}")
