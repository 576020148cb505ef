"""Which runs a grid holds, where each one lives, and how long they should take."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from shsodm_garage.errors import UserError
from shsodm_garage.settings.config import BY_ESTIMATOR, BaseConfig, RunSettings
from shsodm_garage.settings.resolve import (
    PAPER_ENVS,
    algorithm_name,
    estimator_of,
    keys_of,
    resolve,
)
from shsodm_garage.store.folder import STEPS, RunFolder, safe_name

PAPER_ALGOS = ("shsodm", "scrn", "trpo", "vpg", "ppo")
PAPER_SEEDS = (0, 1, 2, 3, 4)
PPO_SWEEP = {"clip_range": [0.1, 0.2, 0.4, 0.6, 0.8]}
# The paper times 10³ epochs of batch 10³.
TIMED_ENVS = ("HalfCheetah-v4", "Hopper-v4", "Walker2d-v4")
TIMED_ALGOS = ("shsodm", "scrn", "trpo")
TIMED_EPOCHS, TIMED_BATCH = 1000, 1000
# It times SCRN's gradient descent, whereas the presets' SCRN may take Cauchy steps instead.
SCRN_DESCENT = {
    "norm": "euclidean",
    "radius": 0.08,
    "rho": 1000,
    "lipschitz": 100,
    "inner_steps": 100,
}

# Rough one-core microseconds for each environment step: sampling, and then the update.
# They follow the times in results/paper, where every core had a run.
SAMPLING_COST = {"HalfCheetah-v4": 35, "Hopper-v4": 90, "Walker2d-v4": 130, "Humanoid-v4": 430}
UPDATE_COST = {"shsodm": 10, "scrn": 10, "trpo": 45, "vpg": 5, "ppo": 250}
CRITIC_COST = {"linear": 0, "mlp": 30, "critic": 300}


class Cell(NamedTuple):
    """One run of a grid."""

    folder: RunFolder
    config: BaseConfig

    @property
    def is_finished(self) -> bool:
        """Raises UserError if the folder holds some other run."""
        if not self.folder.exists:
            self.folder.check_unused()
            return False
        if changed := self.folder.read_config().changed_from(self.config.learning_settings()):
            raise UserError(
                f"{self.folder.path} holds a run with other settings ({', '.join(changed)}): "
                "choose another --out"
            )
        return self.folder.has_reached(self.config.steps)

    def seconds_left(self) -> float:
        """From the run's own speed if it has begun, else from typical costs."""
        try:
            rows = self.folder.read_progress()
            done = float(rows[-1][STEPS])
            rate = sum(float(row["Time/Epoch"]) for row in rows) / done
        except (IndexError, KeyError, TypeError, ValueError):
            update = UPDATE_COST[self.config.algo.removeprefix("vr-")]
            baseline = self.config.baseline if isinstance(self.config, RunSettings) else "critic"
            critic = CRITIC_COST[baseline]
            done, rate = 0, 1e-6 * (SAMPLING_COST.get(self.config.env, 100) + update + critic)
        return max(self.config.steps - done, 0) * rate


@dataclass(frozen=True)
class Grid:
    """Tasks × algorithms × swept settings × seeds. Whatever is left as None is the paper's.

    Leaving `algos` as None also brings the paper's PPO sweep and its timing runs. A setting or a
    sweep applies to the algorithms that have that key.
    """

    out: Path
    preset: str = "paper"
    envs: Sequence[str] | None = None
    algos: Sequence[str] | None = None
    seeds: Sequence[Any] | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    sweeps: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    quick: bool = False

    def cells(self) -> list[Cell]:
        """Seed by seed, so that a grid stopped early has whole tables with fewer seeds."""
        envs, offered = self._envs, BY_ESTIMATOR[self._estimator]
        everything = [name for name in offered if self.quick or name in PAPER_ALGOS]
        algos = [algorithm_name(name) for name in self.algos or everything]
        self._check_keys(algos)
        cells: list[Cell] = []
        for index, seed in enumerate(self.seeds or ((0, 1) if self.quick else PAPER_SEEDS)):
            for env, algo in product(envs, algos):
                cells += self._swept(env, algo, seed)
            if index == 0 and self.algos is None and self._estimator == "trajectory":
                timed = product([env for env in envs if env in TIMED_ENVS], TIMED_ALGOS)
                cells += [self._timed(env, algo, seed) for env, algo in timed]
        unique: dict[Path, Cell] = {}
        for cell in cells:
            if unique.setdefault(cell.folder.path, cell).config != cell.config:
                raise UserError(f"two different runs would share the folder {cell.folder.path}")
        return list(unique.values())

    @property
    def _envs(self) -> Sequence[str]:
        return self.envs or (("HalfCheetah-v4", "Hopper-v4") if self.quick else PAPER_ENVS)

    @property
    def _estimator(self) -> str:
        return estimator_of("shsodm", self.preset)

    def _applicable(self, values: Mapping[str, Any], algo: str) -> dict[str, Any]:
        keys = keys_of(algo, self.preset)
        return {key: value for key, value in values.items() if key in keys}

    def _check_keys(self, algos: list[str]) -> None:
        for key in (*self.settings, *self.sweeps):
            if key in ("env", "algo", "seed", "preset"):
                raise UserError(f"use --{key}{'' if key == 'preset' else 's'} to choose the {key}")
            if key in self.settings and key in self.sweeps:
                raise UserError(f"{key} is both set and swept")
            if not any(key in keys_of(algo, self.preset) for algo in algos):
                raise UserError(f"{key} is not a setting of {', '.join(algos)}")

    def _swept(self, env: str, algo: str, seed: Any) -> Iterator[Cell]:
        sweeps = dict(self.sweeps)
        if self.algos is None and not self.quick and "clip_range" not in self.settings:
            sweeps = PPO_SWEEP | sweeps
        sweeps = self._applicable(sweeps, algo)
        for values in product(*sweeps.values()):
            swept = dict(zip(sweeps, values, strict=True))
            config = self._config(env, algo, seed, swept)
            name = "+".join([algo, *(f"{key}-{getattr(config, key)}" for key in sorted(swept))])
            yield self._cell(config, env, re.sub("[=,]", "_", name))  # These trip shells and LaTeX.

    def _timed(self, env: str, algo: str, seed: Any) -> Cell:
        steps = min(TIMED_EPOCHS * TIMED_BATCH, self._config(env, algo, seed, {}).steps // 10 or 1)
        timing = {"purpose": "timing", "batch_size": TIMED_BATCH, "steps": steps}
        timing |= SCRN_DESCENT if algo == "scrn" else {}
        return self._cell(self._config(env, algo, seed, timing), "timing", env, algo)

    def _config(self, env: str, algo: str, seed: Any, extra: Mapping[str, Any]) -> BaseConfig:
        values: dict[str, Any] = {"steps": 100_000} if self.quick else {}
        values |= self._applicable(self.settings, algo) | dict(extra)
        return resolve(env=env, algo=algo, seed=seed, preset=self.preset, **values)

    def _cell(self, config: BaseConfig, *parts: str) -> Cell:
        path = self.out.joinpath(*map(safe_name, parts), f"seed{config.seed}")
        return Cell(RunFolder(path), config)


def shard(cells: list[Cell], text: str) -> list[Cell]:
    """Share `i/n` of the cells, for i from 1 to n."""
    match = re.fullmatch(r"(\d+)/(\d+)", text.strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise UserError(f"--shard takes i/n with i from 1 to n, such as 1/4, not {text!r}")
    return cells[int(match[1]) - 1 :: int(match[2])]
