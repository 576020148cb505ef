"""garage's Trainer, with a budget in steps, and snapshots that make a resumed run exact."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import Any

import cloudpickle
import numpy as np
from dowel import logger, tabular
from garage import Trainer
from garage.experiment import SnapshotConfig
from garage.trainer import TrainArgs

from shsodm_garage.algos.device import resolve_device
from shsodm_garage.errors import Stopped, UserError
from shsodm_garage.runs import machine
from shsodm_garage.runs.build import Parts, build_seeded
from shsodm_garage.runs.process import own_log, own_random_streams
from shsodm_garage.runs.saved import describe_spaces
from shsodm_garage.runs.signals import stop_requests
from shsodm_garage.sampling import BatchedSampler, WorkerError
from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.store.folder import (
    FORMAT_VERSION,
    GARAGE_SNAPSHOT,
    RETURN,
    STEPS,
    RunFolder,
    replacing,
)
from shsodm_garage.store.outputs import ProgressBar, RunFiles
from shsodm_garage.store.snapshot import (
    load_snapshot,
    random_state,
    save_snapshot,
    set_random_state,
)

Callback = Callable[[dict[str, Any]], Any]

MAX_SKIPPED_IN_A_ROW = 20
SAVING_SHARE = 0.03  # Of the time. A replay makes a snapshot large, so then they are spaced out.


class CallbackError(Exception):
    """Carries what a callback raised past the handler for the run's own failures."""


class RunTrainer(Trainer):
    """Continues from the folder's snapshot, if it has one.

    With `for_garage` it also keeps the pickle that `Trainer.restore` reads.
    """

    def __init__(
        self,
        folder: RunFolder,
        config: BaseConfig,
        parts: Parts | None = None,
        for_garage: bool = False,
    ) -> None:
        env, _, algo = parts or build_seeded(config)
        super().__init__(SnapshotConfig(str(folder.path), "none", 1))
        self.setup(algo, env)
        self._folder, self._config = folder, config
        self._train_args = TrainArgs(config.n_epochs, config.batch_size, False, False, False, 0)
        self._best: dict[str, Any] | None = None
        self._saves_for_garage = for_garage or (folder.path / GARAGE_SNAPSHOT).exists()
        self.step_itr = 0
        if snapshot := load_snapshot(folder):
            self._load(snapshot)

    def run(self, show_progress: bool, callback: Callback | None = None) -> None:
        folder, config, self._callback = self._folder, self._config, callback
        device = str(resolve_device(config.device)) if config.uses_device else "cpu"
        start = {"from_steps": int(self.total_env_steps), "device": device}
        with ExitStack() as stack:
            stack.callback(self._shutdown_worker)
            self._signals = stack.enter_context(stop_requests())
            self._files = RunFiles(folder, self.step_itr, int(self.total_env_steps))
            stack.callback(self._files.close)
            starts = [*folder.read_record()["starts"], start | machine.describe(device)]
            folder.update_record(format_version=FORMAT_VERSION, starts=starts)
            folder.write_config(config)
            title = f"{config.algo} {config.env}"
            bar = ProgressBar(title, self.total_env_steps, config.steps, show_progress)
            for output in (self._files, stack.enter_context(closing(bar))):
                logger.add_output(output)
                stack.callback(logger.remove_output_type, type(output))
            if config.init_from and not self.step_itr:
                self.save()  # From here on the run needs no other folder.
            try:
                self._algo.train(self)
            except WorkerError:
                if not self._signals:  # One sent to the whole process group ends the workers too.
                    raise
        if self.total_env_steps >= config.steps:
            folder.update_record(finished_steps=int(self.total_env_steps))
        elif self._signals:
            raise self._stopped()

    def step_epochs(self) -> Iterator[int]:
        config, skipped, goes_on = self._config, 0, True
        next_save = time.monotonic() + config.snapshot_seconds
        while self.total_env_steps < config.steps and goes_on and not self._signals:
            began, cpu_began = time.perf_counter(), time.process_time()
            sampled_by = self._acting_state()
            yield self.step_itr
            tabular.record(STEPS, int(self.total_env_steps))
            tabular.record("Time/Epoch", time.perf_counter() - began)
            tabular.record("Time/CPU", time.process_time() - cpu_began)
            row = dict(tabular.as_dict)
            logger.log(tabular)
            logger.dump_all(self.step_itr)
            tabular.clear()
            if row[RETURN] > (self._best["return"] if self._best else -math.inf):
                self._best = sampled_by | {
                    "return": float(row[RETURN]),
                    "steps": row[STEPS],
                }
            skipped = 0 if row.get("Step/Finite", 1) else skipped + 1
            never_moved = skipped == self.step_itr and self.total_env_steps >= config.steps
            if skipped == MAX_SKIPPED_IN_A_ROW or never_moved:
                self._give_up(skipped)
            goes_on = self._call_back(row)
            if (now := time.monotonic()) >= next_save:
                self.save()
                wait = config.snapshot_seconds
                next_save = now + (wait and max(wait, (time.monotonic() - now) / SAVING_SHARE))
        self.save()

    def save(self, epoch: int | None = None) -> None:
        self._files.sync()
        state = {
            "epochs": self.step_itr,
            "steps": int(self.total_env_steps),
            "settings": self._config.learning_settings(),
            "spaces": describe_spaces(self._env.spec),
            "best": self._best,
            "random": random_state(),
        }
        save_snapshot(self._folder, state | self._state_of_parts())
        if self._saves_for_garage:
            self._save_for_garage()

    def _acting_state(self) -> dict[str, Any]:
        """The policy, and the statistics of any wrappers that normalise what it sees."""
        is_ours = isinstance(self._sampler, BatchedSampler)
        moments = self._sampler.state_dict()["moments"] if is_ours else []
        return {"policy": copy.deepcopy(self._algo.policy.state_dict()), "moments": moments}

    def _state_of_parts(self) -> dict[str, Any]:
        return {"algorithm": self._algo.state_dict(), "sampler": self._sampler.state_dict()}

    def _save_for_garage(self) -> None:
        """What `Trainer.save` writes, but whole or not at all."""
        self._stats.total_epoch, self._stats.total_itr = self.step_itr - 1, self.step_itr
        names = ("seed", "train_args", "stats", "env", "algo", "n_workers", "worker_class")
        with replacing(self._folder.path / GARAGE_SNAPSHOT) as file:
            cloudpickle.dump({n: getattr(self, f"_{n}") for n in (*names, "worker_args")}, file)

    def _load(self, snapshot: dict[str, Any]) -> None:
        if changed := self._config.changed_from(snapshot["settings"]):
            raise UserError(f"config.yaml no longer matches the snapshot in {', '.join(changed)}")
        self._algo.load_state_dict(snapshot["algorithm"])
        self._sampler.load_state_dict(snapshot["sampler"])
        self.step_itr, self.total_env_steps = snapshot["epochs"], snapshot["steps"]
        self._best = snapshot.get("best")
        set_random_state(snapshot["random"])

    def _call_back(self, row: dict[str, Any]) -> bool:
        """Whether the run goes on. The callback's random draws and logging do not touch the run."""
        if self._callback is None:
            return True
        try:
            with own_random_streams(), own_log():
                answer = self._callback(row)
        except StopIteration:
            return False
        except Exception as error:
            self.save()
            raise CallbackError(error) from error
        return answer is not False and answer is not np.False_

    def _stopped(self) -> Stopped:
        message, path = f"stopped at {self.total_env_steps:,} steps", self._folder.path
        return Stopped(f"{message}; `shsodm resume {path}` continues", self._signals[0])

    def _give_up(self, skipped: int) -> None:
        cause = getattr(self._algo, "last_fault", None)
        if cause:  # The algorithm has kept its last good policy through the fault.
            self.save()
        reason = f": {cause}" if cause else ""
        raise UserError(f"the last {skipped} updates were not finite, so the run gave up{reason}")
