"""The local model of a saved or a live run, and what it says of the Hessian."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from shsodm_garage.envs import evaluation_copy
from shsodm_garage.errors import UserError
from shsodm_garage.estimators import Model
from shsodm_garage.runs import build
from shsodm_garage.runs.evaluate import opened
from shsodm_garage.runs.failures import failures_named
from shsodm_garage.runs.saved import SavedRun
from shsodm_garage.runs.scoring import SEEDS
from shsodm_garage.sampling import BatchedSampler
from shsodm_garage.settings.config import config_class
from shsodm_garage.settings.resolve import validate
from shsodm_garage.store.folder import Folder

PROBES = 16  # Random vectors, over which the Hessian's Frobenius norms are estimated.
LARGEST_DENSE = 30_000  # Parameters. The dense Hessian then takes 7 GB.


@dataclass(frozen=True)
class Curvature:
    """g, H and F of the loss −J, in float64, as the mean of two independent half batches.

    A signal-to-noise ratio is of the whole batch's estimate: the norm of its expectation, over that
    of its error. It is 0 if the halves disagree more than they agree.
    """

    halves: tuple[Model, Model]

    @property
    def gradient(self) -> Tensor:
        """g, with an entry for each of the policy's parameters."""
        return (self.halves[0].gradient + self.halves[1].gradient) / 2

    def hvp(self, vector: Tensor) -> Tensor:
        """H·v."""
        return (self.halves[0].hvp(vector.double()) + self.halves[1].hvp(vector.double())) / 2

    def fvp(self, vector: Tensor) -> Tensor:
        """F·v, for the Fisher matrix."""
        return (self.halves[0].fvp(vector.double()) + self.halves[1].fvp(vector.double())) / 2

    @cached_property
    def extreme_eigenvalues(self) -> tuple[float, float]:
        """H's least and greatest, by Lanczos, from some tens of products."""
        size = len(self.gradient)
        if size <= PROBES or not self.hvp(self._probes[0]).any():  # ARPACK refuses both.
            return float(self.eigenvalues[0]), float(self.eigenvalues[-1])
        operator = LinearOperator(
            (size, size), lambda v: self.hvp(torch.tensor(v)).numpy(), dtype=float
        )
        values = eigsh(operator, 2, which="BE", v0=self._probes[0].numpy(), tol=1e-6)[0]
        return float(values.min()), float(values.max())

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """All of H's, in ascending order, from one product for each parameter."""
        if (size := len(self.gradient)) > LARGEST_DENSE:
            raise UserError(f"{size:,} parameters are too many for a dense Hessian")
        dense = torch.eye(size, dtype=torch.float64)
        for row in dense:
            row.copy_(self.hvp(row))
        return torch.linalg.eigvalsh(dense).numpy()

    @property
    def condition_number(self) -> float:
        """max |λ| / min |λ|. H is indefinite, so this needs all the `eigenvalues`."""
        sizes = abs(self.eigenvalues)
        return float(sizes.max() / sizes.min()) if sizes.min() else math.inf

    @property
    def gradient_snr(self) -> float:
        """The signal-to-noise ratio of g."""
        return _signal_to_noise(*(half.gradient for half in self.halves))

    @cached_property
    def hessian_snr(self) -> float:
        """The same of H, in the Frobenius norm, by Hutchinson's estimator."""
        return _signal_to_noise(*(torch.cat(list(map(x.hvp, self._probes))) for x in self.halves))

    @cached_property
    def _probes(self) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        return torch.randn(PROBES, len(self.gradient), generator=generator).sign().double()


def _signal_to_noise(first: Tensor, second: Tensor) -> float:
    """For independent a and b, E a·b = ‖E a‖², and (a − b)/2 has the error of (a + b)/2."""
    signal = (first @ second).clamp(min=0).sqrt()
    return float((2 * signal / (first - second).norm()).nan_to_num(0, math.inf))


def curvature(
    run_folder: Folder,
    env: build.Task | None = None,
    *,
    batch_size: int | None = None,
    hessian: str | None = None,
    seed: int = 0,
) -> Curvature:
    """A run's model on a fresh batch, by its own estimator and its baseline or critic.

    From a callback, this sees the run as it is at that moment, and leaves it as it was. It needs
    none of a step rule's code.

    Args:
        run_folder: The folder, or the `Run`.
        env: As for `load_policy`.
        batch_size: The least steps in both halves together. By default, the run's.
        hessian: Another of the trajectory estimators of H. By default the run's, or "step" for
            TRPO, VPG, PPO and the control.
        seed: Picks another fresh batch.
    """
    saved = SavedRun(run_folder)
    saved.check_unedited("examined")
    keys = config_class("shsodm", saved.config.estimator).model_fields.keys()
    values = saved.config.model_dump(include=set(keys) - {"algo", "init_from", "fisher_damping"})
    if values.get("hessian") == "zero":
        del values["hessian"]
    given = {"batch_size": batch_size, "hessian": hessian, "seed": seed, "device": "cpu"}
    config = validate(values | {key: value for key, value in given.items() if value is not None})
    with (
        opened(saved, env, False, config.seed) as (policy, task),
        failures_named("the batch"),
        evaluation_copy(task) as frozen,
    ):
        saved.restore_wrappers(frozen)
        sampler = BatchedSampler(policy, frozen, n_envs=config.n_envs, seed=SEEDS + config.seed)
        baseline = build.make_baseline(config, task.spec)
        algorithm = build.make_algorithm(config, task.spec, policy, baseline, sampler)
        algorithm.load_state_dict(algorithm.state_dict() | saved.snapshot.algorithm)
        try:
            batches = [sampler.obtain_samples(0, -(-config.batch_size // 2)) for _ in range(2)]
        finally:
            sampler.shutdown_worker()
        first, second = (algorithm.model(policy.double(), batch) for batch in batches)
        return Curvature((first, second))
