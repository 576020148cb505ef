"""A step rule on trajectories, and SHSODM and SCRN, which differ in that rule alone."""

from typing import Any, ClassVar

import torch
from garage import EnvSpec
from garage.np.baselines import Baseline
from garage.sampler import Sampler
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import nn

from shsodm_garage.algos.device import POLICY_ON_GPU, policy_size, resolve_device, seed_from_cpu
from shsodm_garage.algos.on_policy import OnPolicyAlgorithm
from shsodm_garage.algos.parts import check_second_derivatives
from shsodm_garage.estimators import Batch, Model, PolicyDerivatives
from shsodm_garage.estimators.jacobians import trainable
from shsodm_garage.estimators.trajectory.likelihoods import mean_entropy
from shsodm_garage.hyperparameters import SecondOrderSettings
from shsodm_garage.optim import Derivatives, read, write
from shsodm_garage.policies.copying import copy_of
from shsodm_garage.updates import metrics
from shsodm_garage.updates.contract import Row, StepRule, as_rule
from shsodm_garage.updates.rules import Cubic, Homogeneous
from shsodm_garage.updates.update import Update


class SecondOrderAlgorithm(OnPolicyAlgorithm):
    """Algorithm 3 for policies: estimate g and H, find a step d, and move to x + d.

    Args:
        rule: The class of a step rule. By default, the homogeneous step.
        device: Where the update runs: "auto", "cpu", "cuda" or "cuda:N". The policy stays on
            the CPU for the sampler, and a copy goes to the device.
        **settings: `norm`, `radius`, `hessian`, `trace`, `fisher_steps`, `fisher_stride` and
            `fisher_damping`; the rule's own; and those of `OnPolicyAlgorithm`.
    """

    SETTINGS = SecondOrderSettings
    RULE: ClassVar[type[StepRule]] = Homogeneous
    settings: SecondOrderSettings

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        baseline: Baseline,
        sampler: Sampler,
        *,
        rule: type[StepRule] | None = None,
        device: str | torch.device = "cpu",
        **settings: object,
    ) -> None:
        rule = as_rule(rule or self.RULE)
        self._update = Update(rule, self._take_rule_settings(rule, settings), needs_gain=True)
        super().__init__(env_spec, policy, baseline, sampler, **settings)
        check_second_derivatives(policy, env_spec)
        self.columns += self._update.columns
        self.device = resolve_device(device, policy_size(policy) >= POLICY_ON_GPU)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | self._update.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._update.load_state_dict(state, self.device)

    def _update_policy(self, batch: Batch) -> Row:
        seed_from_cpu(self.device)
        batch = batch.to(self.device)
        policy = copy_of(self.policy).to(self.device)
        here = self._derivatives(policy, batch)
        model = here.model(self.settings.fisher_stride, self._estimate(policy, batch, here))
        step, row = self._update.step(model, self._metric)
        write(trainable(self.policy), read(trainable(self.policy)) + step.cpu())
        return row | {"Policy/Entropy": mean_entropy(here.likelihood.distribution, batch.actions)}

    def _derivatives(self, policy: nn.Module, batch: Batch) -> PolicyDerivatives:
        return PolicyDerivatives(policy, batch, self.settings.hessian, self.settings.trace)

    def _estimate(self, policy: nn.Module, batch: Batch, here: PolicyDerivatives) -> Derivatives:
        return here

    def _metric(self, model: Model) -> metrics.Metric:
        settings = self.settings
        if settings.norm == "euclidean" or settings.radius is None:
            return metrics.euclidean(settings.radius)
        if settings.norm == "kfac":
            return self._update.kfac.metric(model, settings.radius, settings.fisher_damping)
        return metrics.krylov(
            model, settings.radius, settings.fisher_damping, settings.fisher_steps
        )


class SHSODM(SecondOrderAlgorithm):
    """With the `Homogeneous` rule, whose settings are `c_e`, `delta` and `lanczos_steps`."""


class SCRN(SecondOrderAlgorithm):
    """With the `Cubic` rule, whose settings are `rho`, `lipschitz` and `inner_steps`."""

    RULE = Cubic
