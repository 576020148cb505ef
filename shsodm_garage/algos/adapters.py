"""garage's own VPG, TRPO and PPO, adapted to a `Baseline` and to SHSODM's loop.

The objectives, the optimisers and their defaults are garage's. The advantages are SHSODM's,
because garage's divide by the variance instead of the standard deviation, and let the values of
padding leak into GAE.
"""

import copy
import time
from typing import Any

import torch
from garage import EnvSpec
from garage.np.baselines import Baseline
from garage.sampler import Sampler
from garage.torch import algos
from garage.torch.optimizers import ConjugateGradientOptimizer, OptimizerWrapper
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from shsodm_garage.algos.on_policy import OnPolicyAlgorithm, Row
from shsodm_garage.algos.parts import check_policy, check_second_derivatives
from shsodm_garage.checks import NotFiniteError, check_count, check_finite, check_positive
from shsodm_garage.estimators import Batch
from shsodm_garage.estimators.trajectory.likelihoods import mean_entropy
from shsodm_garage.optim import read


class GarageAdapter(OnPolicyAlgorithm):
    """Runs a garage algorithm's policy update, on the CPU, with advantages from a `Baseline`."""

    _gae_lambda: float

    def _adapt(
        self, arguments: tuple[Any, ...], advantage_options: dict[str, Any], **garage_options: Any
    ) -> None:
        env_spec, policy, _, sampler = arguments
        check_policy(policy, env_spec)  # Before garage copies it.
        # garage's value function and its optimiser go unused; it only needs them to exist.
        unused = OptimizerWrapper(torch.optim.Adam, policy)
        super(OnPolicyAlgorithm, self).__init__(
            env_spec, policy, None, sampler, vf_optimizer=unused, **garage_options
        )
        advantage_options = {"gae_lambda": self._gae_lambda, **advantage_options}
        OnPolicyAlgorithm.__init__(self, *arguments, **advantage_options)
        self._discount, self._gae_lambda = self._advantages.discount, self._advantages.gae_lambda

    def _update_policy(self, batch: Batch) -> Row:
        observations, advantages = batch.observations, batch.weights * len(batch.weights)
        self._old_policy.load_state_dict(self.policy.state_dict())
        optimizer_state = copy.deepcopy(self._optimizer_state())
        began = time.perf_counter()
        try:
            minibatches = self._policy_optimizer.get_minibatch(
                observations, batch.actions, advantages
            )
            for seen, taken, advantage in minibatches:
                self._train_policy(seen, taken, None, advantage)
                # Here, because torch would refuse the next distribution with another error.
                check_finite("the step", read(list(self.policy.parameters())))
        except NotFiniteError:
            self.policy.load_state_dict(self._old_policy.state_dict())
            self._load_optimizer_state(optimizer_state)
            raise
        seconds = time.perf_counter() - began  # What follows is only for the log.
        self.policy.zero_grad()
        with torch.no_grad():
            before, after = self._old_policy(observations)[0], self.policy(observations)[0]
            step = read(list(self.policy.parameters())) - read(list(self._old_policy.parameters()))
            return {
                "Time/Direction": seconds,
                "Step/Accepted": int(step.any()),
                "Step/Norm": float(step.norm()),
                "Step/KL": float(torch.distributions.kl_divergence(before, after).mean()),
                "Policy/Entropy": mean_entropy(before, batch.actions),
            }

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"optimizer": self._optimizer_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._load_optimizer_state(state["optimizer"])

    def _optimizer_state(self) -> dict[str, Any] | None:
        optimizer = self._policy_optimizer._optimizer
        return None if isinstance(optimizer, ConjugateGradientOptimizer) else optimizer.state_dict()

    def _load_optimizer_state(self, state: dict[str, Any] | None) -> None:
        if state is not None:
            self._policy_optimizer._optimizer.load_state_dict(state)


class VPG(GarageAdapter, algos.VPG):
    """garage's VPG: one Adam step a batch, with λ = 1."""

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        baseline: Baseline,
        sampler: Sampler,
        *,
        learning_rate: float = 1e-3,
        **advantage_options: Any,
    ) -> None:
        check_positive(learning_rate=learning_rate)
        adam = OptimizerWrapper((torch.optim.Adam, {"lr": learning_rate}), policy)
        self._adapt((env_spec, policy, baseline, sampler), advantage_options, policy_optimizer=adam)


class TRPO(GarageAdapter, algos.TRPO):
    """garage's TRPO: ten conjugate-gradient steps and a line search within `max_kl`, λ = 0.98."""

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        baseline: Baseline,
        sampler: Sampler,
        *,
        max_kl: float = 0.01,
        fisher_damping: float = 1e-5,
        **advantage_options: Any,
    ) -> None:
        check_positive(max_kl=max_kl, fisher_damping=fisher_damping)
        options = {"max_constraint_value": max_kl, "hvp_reg_coeff": fisher_damping}
        cg = OptimizerWrapper((ConjugateGradientOptimizer, options), policy)
        self._adapt((env_spec, policy, baseline, sampler), advantage_options, policy_optimizer=cg)
        check_second_derivatives(policy, env_spec)

    def _compute_kl_constraint(self, obs: Tensor) -> Tensor:
        with sdpa_kernel(SDPBackend.MATH):  # Fused attention has no second derivative.
            return super()._compute_kl_constraint(obs)


class PPO(GarageAdapter, algos.PPO):
    """garage's PPO: Adam on minibatches of the clipped surrogate, with λ = 0.97."""

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        baseline: Baseline,
        sampler: Sampler,
        *,
        clip_range: float = 0.2,
        learning_rate: float = 2.5e-4,
        epochs: int = 10,
        minibatch_size: int = 64,
        **advantage_options: Any,
    ) -> None:
        check_positive(clip_range=clip_range, learning_rate=learning_rate)
        check_count(epochs=epochs, minibatch_size=minibatch_size)
        adam = (torch.optim.Adam, {"lr": learning_rate})
        self._adapt(
            (env_spec, policy, baseline, sampler),
            advantage_options,
            policy_optimizer=OptimizerWrapper(adam, policy, epochs, minibatch_size),
            lr_clip_range=clip_range,
        )
