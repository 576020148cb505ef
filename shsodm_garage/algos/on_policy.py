"""An update from the latest batch alone: weigh its steps, fit the baseline, move the policy."""

import abc
import time
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from dowel import logger
from garage import EnvSpec, EpisodeBatch
from garage.sampler import Sampler

from shsodm_garage.algos.loop import Algorithm, Row
from shsodm_garage.algos.parts import check_baseline, check_policy, check_sampler
from shsodm_garage.estimators import AdvantageEstimator, Batch
from shsodm_garage.optim.checks import NotFiniteError, check_finite
from shsodm_garage.policies import ObservationNormaliser


class OnPolicyAlgorithm(Algorithm):
    """One policy update an epoch.

    Args:
        env_spec: The environment's specification.
        policy: A torch `StochasticPolicy`, on the CPU.
        baseline: A garage `Baseline`, such as `LinearFeatureBaseline`.
        sampler: Any garage `Sampler`.
        fit_first: Fit the baseline to a batch before its advantages are computed. That biases
            them a little, but the baseline no longer lags one policy behind.
        **advantage_options: The fields of `AdvantageEstimator`: `discount`, `gae_lambda`,
            `center_adv`, `discount_weights`, `bootstrap` and `value_lambda`.
    """

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: Any,
        baseline: Any,
        sampler: Sampler,
        *,
        fit_first: bool = False,
        **advantage_options: Any,
    ) -> None:
        if unknown := advantage_options.keys() - {
            field.name for field in fields(AdvantageEstimator)
        }:
            raise TypeError(f"{type(self).__name__} has no argument {min(unknown)!r}")
        check_policy(policy, env_spec)
        check_baseline(baseline)
        check_sampler(sampler)
        self.policy = policy
        self.max_episode_length = env_spec.max_episode_length
        self._env_spec, self._baseline, self._sampler = env_spec, baseline, sampler
        self._advantages = AdvantageEstimator(**advantage_options)
        self._fit_first = fit_first

    @property
    def discount(self) -> float:
        return self._advantages.discount

    def update(self, episodes: EpisodeBatch) -> Row:
        """Update the policy, the baseline and any normaliser; return the log's columns."""
        row = dict.fromkeys(self.COLUMNS, np.nan)
        row |= {"Step/Accepted": 0, "Step/Finite": 1, "Time/Direction": 0.0}
        began = time.perf_counter()
        with np.errstate(invalid="ignore"):
            dtype = next(self.policy.parameters()).dtype
            batch, paths = self._advantages(episodes, self._baseline, dtype)
        try:
            check_finite("an observation", batch.observations.sum())
            check_finite("an action", batch.actions.sum())
            check_finite("a reward or a value", batch.weights)
            self._baseline.fit(paths)
            if self._fit_first:
                batch, _ = self._advantages(episodes, self._baseline, dtype)
            fitted = time.perf_counter()
            columns = self._update_policy(batch)
            row |= {"Time/Direction": time.perf_counter() - fitted, **columns}
            for module in self.policy.modules():
                if isinstance(module, ObservationNormaliser):
                    module.update(batch.observations)
        except NotFiniteError as error:
            logger.log(f"Step skipped and policy left as it was: {error}")
            row["Step/Finite"] = 0
            self._on_skipped_step()
        row["Time/Update"] = time.perf_counter() - began
        return row

    def state_dict(self) -> dict[str, Any]:
        baseline = self._baseline.get_param_values()
        if isinstance(baseline, np.ndarray):
            baseline = torch.from_numpy(baseline)
        return {"policy": self.policy.state_dict(), "baseline": baseline}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.policy.load_state_dict(state["policy"])
        baseline = state["baseline"]
        self._baseline.set_param_values(baseline.numpy() if torch.is_tensor(baseline) else baseline)

    @abc.abstractmethod
    def _update_policy(self, batch: Batch) -> Row:
        """Move the policy, or raise NotFiniteError and leave it as it was."""

    def _on_skipped_step(self) -> None:
        """Drop any state that counted on the step."""
