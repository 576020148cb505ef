"""An update from the latest batch alone: weigh its steps, fit the baseline, move the policy."""

import abc
import copy
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar

import numpy as np
import torch
from dowel import logger
from garage import EnvSpec, EpisodeBatch
from garage.np.baselines import Baseline, LinearFeatureBaseline
from garage.sampler import Sampler
from garage.torch.policies.stochastic_policy import StochasticPolicy
from torch import Tensor, nn

from shsodm_garage.algos.loop import Algorithm
from shsodm_garage.algos.parts import check_baseline, check_policy, check_sampler
from shsodm_garage.checks import NotFiniteError, check_finite
from shsodm_garage.estimators import AdvantageEstimator, Batch, Model, PolicyDerivatives
from shsodm_garage.estimators.episodes import flat_observations
from shsodm_garage.estimators.trajectory.advantages import Paths
from shsodm_garage.hyperparameters import OnPolicySettings
from shsodm_garage.policies.base import as_input, update_normalisers
from shsodm_garage.policies.normaliser import normalisers
from shsodm_garage.updates.contract import Row


class OnPolicyAlgorithm(Algorithm):
    """One policy update an epoch.

    Args:
        env_spec: The environment's specification.
        policy: A torch `StochasticPolicy`, on the CPU.
        baseline: A garage `Baseline`, such as `LinearFeatureBaseline`.
        sampler: Any garage `Sampler`.
        **settings: `discount`, `gae_lambda`, `center_adv`, `discount_weights`, `bootstrap`,
            `value_lambda` and `fit_first`. The settings page has each one's meaning and default.
    """

    SETTINGS: ClassVar[type[OnPolicySettings]] = OnPolicySettings
    settings: OnPolicySettings

    def __init__(
        self,
        env_spec: EnvSpec,
        policy: StochasticPolicy,
        baseline: Baseline,
        sampler: Sampler,
        **settings: object,
    ) -> None:
        self.settings = self._checked(settings)
        check_policy(policy, env_spec)
        check_baseline(baseline, env_spec)
        check_sampler(sampler, policy)
        self.policy = policy
        self.max_episode_length = env_spec.max_episode_length
        self._baseline = baseline
        self._sampler = sampler
        self._advantages = AdvantageEstimator(**dict(self.settings))

    @property
    def discount(self) -> float:
        return self.settings.discount

    def model(self, policy: StochasticPolicy, episodes: EpisodeBatch) -> Model:
        dtype = next(policy.parameters()).dtype
        batch = self._advantages(episodes, self._baseline, dtype)[0]
        return self._derivatives(policy, batch).model()

    def update(self, episodes: EpisodeBatch) -> Row:
        """Update the policy, the baseline and any normaliser; return the log's columns."""
        row = self._blank_row() | {"Step/Finite": 1}
        began = time.perf_counter()
        try:
            with ExitStack() as stack:
                batch = self._weigh_and_fit(episodes, stack.enter_context(self._fitter()))
                stack.enter_context(self._updating_normalisers(batch.observations))
                fitted = time.perf_counter()
                columns = self._update_policy(batch)
                row |= {"Time/Direction": time.perf_counter() - fitted, **columns}
        except NotFiniteError as error:
            logger.log(f"Step skipped and policy left as it was: {error}")
            row["Step/Finite"] = 0
            self._on_skipped_step()
        row["Time/Update"] = time.perf_counter() - began
        return row

    def _weigh_and_fit(self, episodes: EpisodeBatch, fit: Callable[[Paths], None]) -> Batch:
        """Weigh the steps by their advantages, and fit the baseline to their returns."""
        estimator = self._advantages
        dtype = next(self.policy.parameters()).dtype
        observations = as_input(self.policy, flat_observations(episodes))
        check_finite("an observation", observations.to(dtype).sum())
        check_finite("an action", torch.as_tensor(episodes.actions).to(dtype).sum())
        with np.errstate(invalid="ignore"):
            valued = estimator.value(episodes, self._baseline)
            paths = estimator.paths(valued)
        returns = np.concatenate([path["returns"] for path in paths])
        check_finite("a reward or a value", torch.as_tensor(returns).to(dtype))
        fit(paths)
        if self.settings.fit_first:
            valued = estimator.value(episodes, self._baseline)
        batch = estimator.batch(episodes, valued, observations, dtype)
        check_finite("a reward or a value", batch.weights)
        return batch

    @contextmanager
    def _fitter(self) -> Iterator[Callable[[Paths], None]]:
        """The baseline's `fit`, which has ended when the block does.

        A linear fit draws no random numbers and releases the GIL, so unless the step needs it, it
        runs beside the step on the core of an idle worker.
        """
        is_linear = type(self._baseline) is LinearFeatureBaseline
        if self.settings.fit_first or not is_linear or getattr(self._sampler, "n_workers", 1) == 1:
            yield self._baseline.fit
            return
        fits: list[Future[None]] = []
        with ThreadPoolExecutor(1) as pool:
            yield lambda paths: fits.append(pool.submit(self._baseline.fit, paths))
        for fit in fits:
            fit.result()

    @contextmanager
    def _updating_normalisers(self, observations: Tensor) -> Iterator[None]:
        """After the step, which keeps the batch on-policy; but before it if they know no units."""
        if not any(n.count == 0 for n in normalisers(self.policy)):
            yield
            update_normalisers(self.policy, observations)
            return
        before = copy.deepcopy(self.policy.state_dict())
        update_normalisers(self.policy, observations)
        try:
            yield
        except NotFiniteError:
            self.policy.load_state_dict(before)
            raise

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

    def _derivatives(self, policy: nn.Module, batch: Batch) -> PolicyDerivatives:
        return PolicyDerivatives(policy, batch, "step")  # The Hessian of garage's surrogate.

    def _on_skipped_step(self) -> None:
        """Drop any state that counted on the step."""
