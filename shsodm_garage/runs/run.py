"""One run: train to a budget of steps, in a folder that it can always resume from."""

import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from dowel import logger, tabular
from garage import Trainer
from garage.experiment import SnapshotConfig
from garage.experiment.deterministic import set_seed
from garage.trainer import TrainArgs

from shsodm_garage.algos.device import resolve_device
from shsodm_garage.errors import Stopped, UserError
from shsodm_garage.runs import machine
from shsodm_garage.runs.build import build
from shsodm_garage.runs.signals import stop_requests
from shsodm_garage.settings.config import Config, SecondOrderConfig
from shsodm_garage.settings.resolve import validate
from shsodm_garage.store.folder import SNAPSHOT, STEPS, RunFolder
from shsodm_garage.store.outputs import ProgressBar, RunFiles
from shsodm_garage.store.snapshot import (
    load_snapshot,
    random_state,
    save_snapshot,
    set_random_state,
)

MAX_SKIPPED_IN_A_ROW = 20


def train(config: Config, path: Path, show_progress: bool = False) -> None:
    """Start a run in a new or empty folder."""
    folder = RunFolder(path)
    folder.check_unused()
    build(config)  # So that a bad config leaves no folder behind.
    with folder.locked():
        folder.check_unused()
        folder.write_config(config)
        _run(folder, config, show_progress)


def resume(path: Path, show_progress: bool = False, **logistics: object) -> None:
    """Continue a run from its last snapshot. `logistics` may change steps, workers or device."""
    folder = RunFolder(path)
    stored = folder.read_config()
    config = validate({**stored.model_dump(), **logistics})
    if config.changed_from(stored.learning_settings()):
        raise UserError("only steps, workers and device can change when a run is resumed")
    with folder.locked():
        if folder.has_reached(config.steps):
            return
        if folder.has_reached(1) and not (path / SNAPSHOT).exists():
            raise UserError(f"{path} has no {SNAPSHOT}, so it cannot be extended")
        _run(folder, config, show_progress)


def _run(folder: RunFolder, config: Config, show_progress: bool) -> None:
    machine.tune_process()
    trainer = RunTrainer(folder, config)
    try:
        trainer.run(show_progress)
    except (Stopped, UserError):
        raise
    except Exception as error:
        detail = ""
        with suppress(OSError):
            if not isinstance(error, OSError):
                (folder.path / "error.log").write_text(traceback.format_exc(), encoding="utf-8")
                detail = f" (traceback in {folder.path / 'error.log'})"
        raise UserError(
            f"the run failed with {type(error).__name__}: {error}{detail}. "
            f"`shsodm resume {folder.path}` continues from the last snapshot."
        ) from error


class RunTrainer(Trainer):
    """garage's Trainer, with a budget in steps, and snapshots that make a resumed run exact."""

    def __init__(self, folder: RunFolder, config: Config) -> None:
        super().__init__(SnapshotConfig(str(folder.path), "none", 1))
        self._folder, self._config = folder, config
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Enabeling deterministic mode")
            set_seed(config.seed)
        env, _, algo = build(config)
        self.setup(algo, env)
        self._train_args = TrainArgs(None, config.batch_size, False, False, False, 0)
        self.step_itr = 0
        if snapshot := load_snapshot(folder):
            self._load(snapshot)

    def run(self, show_progress: bool) -> None:
        folder, config = self._folder, self._config
        on_device = isinstance(config, SecondOrderConfig)
        device = str(resolve_device(config.device)) if on_device else "cpu"
        start = {"from_steps": int(self.total_env_steps), "device": device, **machine.describe()}
        with ExitStack() as stack:
            self._signals = stack.enter_context(stop_requests())
            self._files = stack.enter_context(closing(RunFiles(folder, self.step_itr)))
            folder.write_config(config)
            folder.update_record(starts=[*folder.read_record()["starts"], start])
            title = f"{config.algo} {config.env}"
            bar = ProgressBar(title, self.total_env_steps, config.steps, show_progress)
            for output in (self._files, stack.enter_context(closing(bar))):
                logger.add_output(output)
                stack.callback(logger.remove_output_type, type(output))
            stack.callback(self._shutdown_worker)
            self._algo.train(self)
        if self.total_env_steps < config.steps:
            message = f"stopped at {self.total_env_steps:,} steps"
            raise Stopped(f"{message}; `shsodm resume {folder.path}` continues", self._signals[0])
        folder.update_record(finished_steps=int(self.total_env_steps))

    def step_epochs(self) -> Iterator[int]:
        saved_at, skipped = time.monotonic(), 0
        while self.total_env_steps < self._config.steps and not self._signals:
            began = time.perf_counter()
            yield self.step_itr
            skipped = 0 if tabular.as_dict["Step/Finite"] else skipped + 1
            tabular.record(STEPS, int(self.total_env_steps))
            tabular.record("Time/Epoch", time.perf_counter() - began)
            logger.log(tabular)
            logger.dump_all(self.step_itr)
            tabular.clear()
            never_moved = skipped == self.step_itr and self.total_env_steps >= self._config.steps
            if skipped == MAX_SKIPPED_IN_A_ROW or never_moved:
                raise UserError(f"the last {skipped} updates were not finite, so the run gave up")
            if time.monotonic() - saved_at >= self._config.snapshot_seconds:
                self.save()
                saved_at = time.monotonic()
        self.save()

    def save(self, epoch: int | None = None) -> None:
        self._files.sync()
        state = {
            "epochs": self.step_itr,
            "steps": int(self.total_env_steps),
            "settings": self._config.learning_settings(),
            "algorithm": self._algo.state_dict(),
            "sampler": self._sampler.state_dict(),
            "random": random_state(),
        }
        save_snapshot(self._folder, state)

    def _load(self, snapshot: dict) -> None:
        if changed := self._config.changed_from(snapshot["settings"]):
            raise UserError(f"config.yaml no longer matches the snapshot in {', '.join(changed)}")
        self._algo.load_state_dict(snapshot["algorithm"])
        self._sampler.load_state_dict(snapshot["sampler"])
        self.step_itr, self.total_env_steps = snapshot["epochs"], snapshot["steps"]
        set_random_state(snapshot["random"])
