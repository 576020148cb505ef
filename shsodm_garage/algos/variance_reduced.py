"""VR-SHSODM and VR-SCRN, which differ from their plain forms in the estimator alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from garage import EnvSpec, EpisodeBatch, Trainer
from garage.np.baselines import Baseline, LinearFeatureBaseline
from garage.sampler import Sampler
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import nn

from shsodm_garage.algos.on_policy import Row
from shsodm_garage.algos.scrn import SCRN
from shsodm_garage.algos.second_order import SecondOrderAlgorithm
from shsodm_garage.algos.shsodm import SHSODM
from shsodm_garage.checks import check_positive
from shsodm_garage.estimators import Batch, PolicyDerivatives, RecursivePolicyEstimate
from shsodm_garage.optim import BatchSchedule, Derivatives


class VarianceReduced(SecondOrderAlgorithm):
    """Algorithm 4's estimates and Theorem 4.2's batch sizes. The trainer's batch size is the cap.

    Args:
        radius: Shorter than the plain forms', since the recursion gains only where one gradient
            is much like the last.
        period: K_C. Memory holds at most this many batches.
        batch_floor: The fewest steps in a batch, and the first batch's size.
        alpha: The exponent α of gradient dominance, which sets how fast restarts grow.
        smoothness: Scales the batches between restarts; see `BatchSchedule`.
        max_weight: Clip importance weights here. None leaves the recursion unbiased.
        importance: "episode" or "step"; see `RecursivePolicyEstimate`.
    """

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        baseline: Baseline,
        sampler: Sampler,
        *,
        radius: float | None = 0.01,
        period: int = 2,
        batch_floor: int = 2000,
        alpha: float = 1.0,
        smoothness: float = 1.0,
        max_weight: float | None = 2.0,
        importance: str = "step",
        **options: Any,
    ) -> None:
        check_positive(max_weight=max_weight)
        super().__init__(env_spec, policy, baseline, sampler, radius=radius, **options)
        floor = batch_floor
        self._schedule = BatchSchedule(period, floor, floor, alpha, floor, smoothness)
        self._recursion = RecursivePolicyEstimate(
            period, self._hessian, self._trace, max_weight, importance
        )
        self._iteration, self._step_norm = 0, 0.0

    def _batch_size(self, trainer: Trainer) -> int:
        if trainer._train_args.batch_size is None:
            raise ValueError("pass batch_size to trainer.train: it caps the batch schedule")
        cap = int(trainer._train_args.batch_size)
        schedule = replace(self._schedule, floor=min(self._schedule.floor, cap), cap=cap)
        return schedule.size(self._iteration, self._step_norm)

    def _weigh_and_fit(self, episodes: EpisodeBatch, fit: Callable[[Any], None]) -> Batch:
        # A linear fit forgets all but its own batch. From a small one, it would put its noise in
        # the next restart, which every gradient of that period inherits.
        is_small = self._iteration % self._schedule.period
        forgets = isinstance(self._baseline, LinearFeatureBaseline)
        return super()._weigh_and_fit(episodes, (lambda _: None) if is_small and forgets else fit)

    def _estimate(self, policy: nn.Module, batch: Batch, here: PolicyDerivatives) -> Derivatives:
        self._recursion.update(policy, batch, here)
        return self._recursion

    def _update_policy(self, batch: Batch) -> Row:
        row = super()._update_policy(batch)
        self._iteration += 1
        # ‖d‖ in the norm that bounds it. Rounding can leave a tiny KL below zero.
        self._step_norm = abs(2 * row["Step/KL"]) ** 0.5 if self._max_kl else row["Step/Norm"]
        return row | {"Solver/MeanWeight": self._recursion.mean_weight}

    def _on_skipped_step(self) -> None:
        self._recursion.clear()
        self._iteration += -self._iteration % self._schedule.period

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "iteration": self._iteration,
            "step_norm": self._step_norm,
            "history": self._saved_history(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._iteration, self._step_norm = state["iteration"], state["step_norm"]
        self._replay(state["history"])

    def __getstate__(self) -> dict[str, Any]:
        # Autograd graphs cannot be pickled, so garage's snapshots replay the period too.
        empty = replace(self._recursion)
        return {**self.__dict__, "_recursion": empty, "history": self._saved_history()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        history = state.pop("history")
        self.__dict__.update(state)
        self._replay(history)

    def _saved_history(self) -> list[dict[str, Any]]:
        history = self._recursion.history
        return [{"policy": p.state_dict(), "batch": batch._asdict()} for p, batch in history]

    def _replay(self, history: list[dict[str, Any]]) -> None:
        self._recursion.clear()
        for entry in history:
            policy, batch = self._copy_of_policy(), Batch(**entry["batch"]).to(self._device)
            policy.load_state_dict(entry["policy"])
            here = PolicyDerivatives(policy, batch, self._hessian, self._trace)
            self._recursion.update(policy, batch, here)


class VRSHSODM(VarianceReduced, SHSODM):
    """Algorithm 4 for policies. Takes the arguments of `SHSODM` and `VarianceReduced`."""

    COLUMNS = (*SHSODM.COLUMNS, "Solver/MeanWeight")


class VRSCRN(VarianceReduced, SCRN):
    """SCRN on Algorithm 4's estimates. Takes the arguments of `SCRN` and `VarianceReduced`."""

    COLUMNS = (*SCRN.COLUMNS, "Solver/MeanWeight")
