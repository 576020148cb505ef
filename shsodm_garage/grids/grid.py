"""Which runs a grid holds, where each one lives, and how long they should take."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from shsodm_garage.errors import UserError
from shsodm_garage.settings.algorithms import algorithm_name
from shsodm_garage.settings.config import BY_ESTIMATOR, BaseConfig
from shsodm_garage.settings.resolve import PAPER_ENVS, estimator_of, keys_of, resolve
from shsodm_garage.store.folder import STEPS, RunFolder, safe_name

PAPER_ALGOS = ("shsodm", "scrn", "trpo", "vpg", "ppo")
PAPER_SEEDS = (0, 1, 2, 3, 4)
# About ten minutes on two cores, in which the curves on HalfCheetah rise and part.
QUICK_ALGOS = ("shsodm", "scrn", "trpo", "vpg")
QUICK_STEPS = {"trajectory": 2_000_000, "critic": 60_000}
PPO_SWEEP = {"clip_range": [0.1, 0.2, 0.4, 0.6, 0.8]}
# The paper times 10³ epochs of batch 10³.
TIMED_ENVS = ("HalfCheetah-v4", "Hopper-v4", "Walker2d-v4")
TIMED_ALGOS = ("shsodm", "scrn", "trpo")
TIMED_EPOCHS = 1000
TIMED_BATCH = 1000
# It times SCRN's gradient descent, whereas the presets' SCRN may take Cauchy steps instead.
SCRN_DESCENT = {
    "norm": "euclidean",
    "radius": 0.08,
    "rho": 1000,
    "lipschitz": 100,
    "inner_steps": 100,
}

# Rough one-core microseconds for each environment step: sampling, and then the update.
# They follow the times in results/, where every core had a run.
SAMPLING_COST = {"HalfCheetah-v4": 35, "Hopper-v4": 90, "Walker2d-v4": 130, "Humanoid-v4": 430}
SECOND_ORDER_COST = 15
UPDATE_COST = {"trpo": 45, "vpg": 5, "ppo": 250}
CRITIC_COST = {"linear": 0, "mlp": 15, "critic": 2000}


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
        except (LookupError, ValueError, ZeroDivisionError):
            update = UPDATE_COST.get(self.config.algo, SECOND_ORDER_COST)
            critic = CRITIC_COST[getattr(self.config, "baseline", "critic")]
            done = 0
            rate = 1e-6 * (SAMPLING_COST.get(self.config.env, 100) + update + critic)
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
        estimator = estimator_of(self.preset)
        offered = [
            x for x in (QUICK_ALGOS if self.quick else PAPER_ALGOS) if x in BY_ESTIMATOR[estimator]
        ]
        algos = [algorithm_name(name) for name in self.algos or offered]
        keys = {algo: keys_of(algo, estimator) for algo in algos}
        for key in (*self.settings, *self.sweeps):
            if key in ("env", "algo", "seed", "preset"):
                raise UserError(f"use --{key}{'' if key == 'preset' else 's'} to choose the {key}")
            if key in self.settings and key in self.sweeps:
                raise UserError(f"{key} is both set and swept")
            if not any(key in known for known in keys.values()):
                raise UserError(f"{key} is not a setting of {', '.join(algos)}")
        envs = self.envs or PAPER_ENVS[: 1 if self.quick else None]
        seeds = self.seeds or ((0, 1) if self.quick else PAPER_SEEDS)
        settings = (
            {"steps": QUICK_STEPS[estimator], **self.settings} if self.quick else self.settings
        )
        is_paper = self.algos is None and estimator == "trajectory"
        has_sweep = is_paper and not self.quick and "clip_range" not in settings
        sweeps = {**PPO_SWEEP, **self.sweeps} if has_sweep else self.sweeps
        cells: list[Cell] = []
        timed = []
        for seed, env, algo in product(seeds, envs, algos):
            values = {key: value for key, value in settings.items() if key in keys[algo]}
            values |= {"env": env, "algo": algo, "seed": seed, "preset": self.preset}
            cells += self._swept(values, {k: v for k, v in sweeps.items() if k in keys[algo]})
            if is_paper and seed == seeds[0] and env in TIMED_ENVS and algo in TIMED_ALGOS:
                timed.append(self._timed(values))
        first = len(cells) // len(seeds)  # The timing runs follow the first seed's.
        unique: dict[Path, Cell] = {}
        for cell in cells[:first] + timed + cells[first:]:
            if unique.setdefault(cell.folder.path, cell).config != cell.config:
                raise UserError(f"two different runs would share the folder {cell.folder.path}")
        return list(unique.values())

    def _swept(self, values: dict[str, Any], sweeps: Mapping[str, Sequence[Any]]) -> Iterator[Cell]:
        for choice in product(*sweeps.values()):
            config = resolve(**values | dict(zip(sweeps, choice, strict=True)))
            name = config.algo + "".join(f"+{key}-{getattr(config, key)}" for key in sorted(sweeps))
            yield self._cell(config, config.env, re.sub("[=,]", "_", name))  # These trip shells.

    def _timed(self, values: dict[str, Any]) -> Cell:
        steps = min(
            TIMED_EPOCHS * TIMED_BATCH, resolve(**values).steps // (40 if self.quick else 10) or 1
        )
        timing: dict[str, Any] = {"purpose": "timing", "batch_size": TIMED_BATCH, "steps": steps}
        timing |= SCRN_DESCENT if values["algo"] == "scrn" else {}
        config = resolve(**values | timing)
        return self._cell(config, "timing", config.env, config.algo)

    def _cell(self, config: BaseConfig, *parts: str) -> Cell:
        path = self.out.joinpath(*map(safe_name, parts), f"seed{config.seed}")
        return Cell(RunFolder(path), config)


def shard(cells: list[Cell], text: str) -> list[Cell]:
    """Share `i/n` of the cells, for i from 1 to n."""
    match = re.fullmatch(r"(\d+)/(\d+)", text.strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise UserError(f"--shard takes i/n with i from 1 to n, such as 1/4, not {text!r}")
    return cells[int(match[1]) - 1 :: int(match[2])]
