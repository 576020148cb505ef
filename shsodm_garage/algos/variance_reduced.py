"""VR-SHSODM and VR-SCRN, which differ from their plain forms in the estimator alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from garage import EnvSpec, EpisodeBatch, Trainer
from garage.np.baselines import Baseline, LinearFeatureBaseline
from garage.sampler import Sampler
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import nn

from shsodm_garage.algos.second_order import SCRN, SHSODM, SecondOrderAlgorithm
from shsodm_garage.estimators import Batch, PolicyDerivatives, RecursivePolicyEstimate
from shsodm_garage.estimators.trajectory.advantages import Paths
from shsodm_garage.hyperparameters import VarianceReducedSettings
from shsodm_garage.optim import BatchSchedule, Derivatives
from shsodm_garage.policies.copying import copy_of
from shsodm_garage.updates.contract import Row
from shsodm_garage.updates.rules import ShortCubic


class VarianceReduced(SecondOrderAlgorithm):
    """Algorithm 4's estimates and Theorem 4.2's batch sizes. The trainer's batch size is the cap.

    Args:
        **settings: `period`, `batch_floor`, `alpha`, `smoothness`, `importance` and `max_weight`,
            and the arguments of `SecondOrderAlgorithm`.
    """

    SETTINGS = VarianceReducedSettings
    settings: VarianceReducedSettings
    columns = (*SecondOrderAlgorithm.columns, "Solver/MeanWeight")

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        baseline: Baseline,
        sampler: Sampler,
        **settings: Any,
    ) -> None:
        super().__init__(env_spec, policy, baseline, sampler, **settings)
        ours = self.settings
        self._recursion = RecursivePolicyEstimate(
            ours.period, ours.hessian, ours.trace, ours.max_weight, ours.importance
        )
        self._iteration = 0
        self._step_norm = 0.0

    def _batch_size(self, trainer: Trainer) -> int:
        if trainer._train_args.batch_size is None:
            raise ValueError("pass batch_size to trainer.train: it caps the batch schedule")
        cap = int(trainer._train_args.batch_size)
        ours = self.settings
        floor = ours.batch_floor
        schedule = BatchSchedule(
            ours.period, min(floor, cap), cap, ours.alpha, floor, ours.smoothness
        )
        return schedule.size(self._iteration, self._step_norm)

    def _weigh_and_fit(self, episodes: EpisodeBatch, fit: Callable[[Paths], None]) -> Batch:
        # A linear fit forgets all but its own batch. From a small one, it would put its noise in
        # the next restart, which every gradient of that period inherits.
        is_small = self._iteration % self.settings.period
        forgets = isinstance(self._baseline, LinearFeatureBaseline)
        return super()._weigh_and_fit(episodes, (lambda _: None) if is_small and forgets else fit)

    def _estimate(self, policy: nn.Module, batch: Batch, here: PolicyDerivatives) -> Derivatives:
        self._recursion.update(policy, batch, here)
        return self._recursion

    def _update_policy(self, batch: Batch) -> Row:
        row = super()._update_policy(batch)
        self._iteration += 1
        # ‖d‖ in the norm that bounds it. Rounding can leave a tiny KL below zero.
        is_euclidean = self.settings.norm == "euclidean"
        self._step_norm = row["Step/Norm"] if is_euclidean else abs(2 * row["Step/KL"]) ** 0.5
        return row | {"Solver/MeanWeight": self._recursion.mean_weight}

    def _on_skipped_step(self) -> None:
        self._recursion.clear()
        self._iteration += -self._iteration % self.settings.period

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "iteration": self._iteration,
            "step_norm": self._step_norm,
            "history": self._saved_history(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._iteration = state["iteration"]
        self._step_norm = state["step_norm"]
        self._rebuild(state["history"])

    def __getstate__(self) -> dict[str, Any]:
        # Autograd graphs cannot be pickled, so garage's snapshots rebuild the period too.
        empty = replace(self._recursion)
        return super().__getstate__() | {"_recursion": empty, "history": self._saved_history()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        history = state.pop("history")
        self.__dict__.update(state)
        self._rebuild(history)

    def _saved_history(self) -> list[dict[str, Any]]:
        history = self._recursion.history
        return [{"policy": p.state_dict(), "batch": batch._asdict()} for p, batch in history]

    def _rebuild(self, history: list[dict[str, Any]]) -> None:
        self._recursion.clear()
        for entry in history:
            policy = copy_of(self.policy).to(self.device)
            policy.load_state_dict(entry["policy"])
            batch = Batch(**entry["batch"]).to(self.device)
            self._recursion.update(policy, batch, self._derivatives(policy, batch))


class VRSHSODM(VarianceReduced, SHSODM):
    """Algorithm 4 for policies. Takes the arguments of `SHSODM` and `VarianceReduced`."""


class VRSCRN(VarianceReduced, SCRN):
    """SCRN on Algorithm 4's estimates. Takes the arguments of `SCRN` and `VarianceReduced`."""

    RULE = ShortCubic
