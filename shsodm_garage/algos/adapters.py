"""garage's own VPG, TRPO and PPO, adapted to a `Baseline` and to SHSODM's loop.

The objectives, the optimisers and their defaults are garage's. The advantages are SHSODM's,
because garage's divide by the variance instead of the standard deviation, and let the values of
padding leak into GAE.
"""

import abc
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

from shsodm_garage.algos.on_policy import OnPolicyAlgorithm
from shsodm_garage.algos.parts import check_second_derivatives
from shsodm_garage.checks import NotFiniteError, check_finite
from shsodm_garage.estimators import Batch
from shsodm_garage.estimators.trajectory.likelihoods import mean_entropy
from shsodm_garage.hyperparameters import PPOSettings, TRPOSettings, VPGSettings
from shsodm_garage.optim import read
from shsodm_garage.optim.kernels import twice_differentiable
from shsodm_garage.updates.contract import Row


class CPUAdam(torch.optim.Adam):
    """torch's asks for a GPU's stream at each step, which starts CUDA. Forks then cannot use it."""

    def _accelerator_graph_capture_health_check(self) -> None:
        pass

    _cuda_graph_capture_health_check = _accelerator_graph_capture_health_check  # Its former name.


class GarageAdapter(OnPolicyAlgorithm):
    """Runs a garage algorithm's policy update, on the CPU, with advantages from a `Baseline`."""

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        baseline: Baseline,
        sampler: Sampler,
        **settings: object,
    ) -> None:
        super().__init__(env_spec, policy, baseline, sampler, **settings)
        super(OnPolicyAlgorithm, self).__init__(
            env_spec,
            policy,
            None,  # garage's value function and its optimiser go unused, but that must exist.
            sampler,
            vf_optimizer=OptimizerWrapper(CPUAdam, policy),
            discount=self.settings.discount,
            gae_lambda=self.settings.gae_lambda,
            **self._garage_options(env_spec),
        )

    @abc.abstractmethod
    def _garage_options(self, env_spec: EnvSpec) -> dict[str, object]:
        """The arguments of garage's constructor that are this algorithm's own."""

    def _update_policy(self, batch: Batch) -> Row:
        observations = batch.observations
        advantages = batch.weights * len(batch.weights)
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
            before = self._old_policy(observations)[0]
            after = self.policy(observations)[0]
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
    """garage's VPG: one Adam step a batch, at `learning_rate`, with λ = 1."""

    SETTINGS = VPGSettings
    settings: VPGSettings

    def _garage_options(self, env_spec: EnvSpec) -> dict[str, object]:
        adam = CPUAdam, {"lr": self.settings.learning_rate}
        return {"policy_optimizer": OptimizerWrapper(adam, self.policy)}


class TRPO(GarageAdapter, algos.TRPO):
    """garage's TRPO: ten conjugate-gradient steps and a line search within `max_kl`, λ = 0.98.

    `fisher_damping` is added to the Fisher matrix's diagonal.
    """

    SETTINGS = TRPOSettings
    settings: TRPOSettings

    def _garage_options(self, env_spec: EnvSpec) -> dict[str, object]:
        check_second_derivatives(self.policy, env_spec)
        ours = self.settings
        options = {"max_constraint_value": ours.max_kl, "hvp_reg_coeff": ours.fisher_damping}
        optimizer = OptimizerWrapper((ConjugateGradientOptimizer, options), self.policy)
        return {"policy_optimizer": optimizer}

    def _compute_kl_constraint(self, obs: Tensor) -> Tensor:
        with twice_differentiable():
            return super()._compute_kl_constraint(obs)


class PPO(GarageAdapter, algos.PPO):
    """garage's PPO: Adam on minibatches of the clipped surrogate, with λ = 0.97.

    Its settings are `clip_range`, `learning_rate`, `epochs` and `minibatch_size`.
    """

    SETTINGS = PPOSettings
    settings: PPOSettings

    def _garage_options(self, env_spec: EnvSpec) -> dict[str, object]:
        ours = self.settings
        adam = CPUAdam, {"lr": ours.learning_rate}
        optimizer = OptimizerWrapper(adam, self.policy, ours.epochs, ours.minibatch_size)
        return {"policy_optimizer": optimizer, "lr_clip_range": ours.clip_range}
