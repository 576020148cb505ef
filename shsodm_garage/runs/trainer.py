"""garage's Trainer, with a budget in steps, and snapshots that make a resumed run exact."""

import copy
import math
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import torch
from dowel import logger, tabular
from garage import EpisodeBatch, Trainer
from garage.experiment import SnapshotConfig
from garage.trainer import TrainArgs

from shsodm_garage.envs import evaluation_copy
from shsodm_garage.errors import Stopped, UserError
from shsodm_garage.runs import machine, scoring
from shsodm_garage.runs.build import Parts
from shsodm_garage.runs.failures import CallbackError
from shsodm_garage.runs.process import own_log, own_random_streams, set_seed
from shsodm_garage.runs.progress_bar import ProgressBar
from shsodm_garage.runs.saved import LIVE, describe_spaces
from shsodm_garage.runs.signals import Overdue, StopRequests
from shsodm_garage.sampling import BatchedSampler, WorkerError
from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.store.csv_reader import plain_name
from shsodm_garage.store.folder import (
    FORMAT_VERSION,
    GARAGE_SNAPSHOT,
    RETURN,
    STEPS,
    RunFolder,
    replacing,
)
from shsodm_garage.store.outputs import RunFiles
from shsodm_garage.store.progress import KNOWN
from shsodm_garage.store.snapshot import (
    Best,
    Snapshot,
    State,
    random_state,
    save_snapshot,
    set_random_state,
)
from shsodm_garage.updates.contract import Row

Callback = Callable[[Row], object]

MAX_SKIPPED_IN_A_ROW = 20
SAVING_SHARE = 0.03  # Of the time. A replay buffer makes snapshots large, so they are spaced out.


class RunTrainer(Trainer):
    """Trains `parts` in a run folder, from `snapshot` if there is one.

    With `for_garage` it also keeps the pickle that `Trainer.restore` reads.
    """

    def __init__(
        self,
        folder: RunFolder,
        config: BaseConfig,
        parts: Parts,
        snapshot: Snapshot | None = None,
        for_garage: bool = False,
    ) -> None:
        super().__init__(SnapshotConfig(str(folder.path), "none", 1))
        self.setup(parts.algorithm, parts.env)
        self._folder = folder
        self._config = config
        self.step_itr = 0
        self._train_args = TrainArgs(config.n_epochs, config.batch_size, False, False, False, 0)
        self._saves_for_garage = for_garage or (folder.path / GARAGE_SNAPSHOT).exists()
        self._unwritten: Row = {}  # The latest row, while evaluation and the callback add to it.
        if snapshot:
            self._load(snapshot)
        # The run as the last whole epoch left it. Only an update changes the algorithm, so
        # while the task runs, that part's state can be read when it is needed.
        self._mark = Snapshot(
            epochs=self.step_itr,
            steps=int(self.total_env_steps),
            settings=config.learning_settings(),
            spaces=describe_spaces(parts.env),
            best=snapshot.best if snapshot else None,
            final=None,
            random=random_state(),
            algorithm={},
            sampler=self._sampler_state(),
        )

    def run(self, show_progress: bool, callback: Callback | None = None) -> None:
        """Train until the budget is spent, the callback says so, or a signal comes."""
        folder = self._folder
        config = self._config
        self._callback = callback
        device = str(getattr(self._algo, "device", "cpu"))
        start = {"from_steps": self._mark.steps, "device": device} | machine.describe(device)
        with ExitStack() as stack:
            self._signals = stack.enter_context(StopRequests(self._leave_hung_task))
            stack.callback(self._close_copies)
            files = RunFiles(folder, self._mark.epochs, self._mark.steps)
            self._files = stack.enter_context(closing(files))
            starts = [*folder.read_record()["starts"], start]
            folder.update_record(format_version=FORMAT_VERSION, starts=starts)
            folder.write_config(config)
            title = f"{config.algo} {config.env}"
            bar = ProgressBar(title, self._mark.steps, config.steps, show_progress)
            logger.add_output(stack.enter_context(closing(bar)))
            stack.callback(logger.remove_output_type, ProgressBar)
            LIVE[key := folder.path.resolve()] = self._snapshot
            stack.callback(LIVE.pop, key)
            if config.init_from and not self.step_itr:
                self.save()  # From here on the run needs no other folder.
            tabular.clear()  # Of whatever a launcher's process recorded before.
            try:
                self._algo.train(self)
            except (WorkerError, Overdue):
                if not self._signals.received:  # One sent to a process group ends the workers too.
                    raise
        if self._mark.steps >= config.steps:
            folder.update_record(finished_steps=self._mark.steps)
        elif self._signals.received:
            raise self._stopped(self._signals.received[0])

    def step_epochs(self) -> Iterator[int]:
        """garage's protocol: the algorithm runs an epoch, and records its row, at each `yield`."""
        config = self._config
        skipped = 0
        goes_on = True
        row: Row = {}
        next_save = time.monotonic() + config.snapshot_seconds
        while self.total_env_steps < config.steps and goes_on and not self._signals.received:
            began = time.perf_counter()
            cpu_began = time.process_time()
            sampled_by = self._candidate()
            steps_before = self._mark.steps
            yield self.step_itr
            row = self._unwritten = _numbers(tabular.as_dict, "Own") | {
                STEPS: int(self.total_env_steps),
                "Time/Epoch": time.perf_counter() - began,
                "Time/CPU": time.process_time() - cpu_began,
            }
            self._mark_epoch()
            self._consider(sampled_by._replace(score=row[RETURN], steps=self._mark.steps))
            with self._in_task():
                if (every := config.eval_every) and steps_before // every < row[STEPS] // every:
                    self._consider(self._evaluate(row))
                goes_on = self._call_back(row)
            self._write_row()
            skipped = 0 if row.get("Step/Finite", 1) else skipped + 1
            never_moved = skipped == self.step_itr and self.total_env_steps >= config.steps
            if skipped == MAX_SKIPPED_IN_A_ROW or never_moved:
                self._give_up(skipped)
            if (now := time.monotonic()) >= next_save:
                self.save()
                wait = config.snapshot_seconds
                next_save = now + (wait and max(wait, (time.monotonic() - now) / SAVING_SHARE))
        if config.eval_every and "Time/Evaluation" not in row and not self._signals.received:
            with self._in_task():
                if _outranks(last := self._evaluate({}), self._mark.best):
                    self._mark = replace(self._mark, final=last)
        self.save()

    def obtain_episodes(self, *arguments: Any, **keywords: Any) -> EpisodeBatch:
        """garage's, but the finished epochs are saved if the task fails."""
        with self._in_task():
            return super().obtain_episodes(*arguments, **keywords)

    def save(self, epoch: int | None = None) -> None:
        """Write the snapshot of the last whole epoch."""
        self._write_row()
        self._files.sync()
        save_snapshot(self._folder, self._snapshot())
        if self._saves_for_garage:
            self._save_for_garage()

    @contextmanager
    def _in_task(self) -> Iterator[None]:
        """Users' code runs here, and may fail in any way at all."""
        self._signals.is_in_task = True
        try:
            yield
        except BaseException:
            self._signals.is_in_task = False
            if self._mark.epochs:
                with suppress(Exception):  # The task's own failure is the one to report.
                    self.save()
            raise
        self._signals.is_in_task = False

    def _close_copies(self) -> None:
        self._signals.is_in_task = True  # Its `close` may hang too.
        with suppress(Overdue):
            self._shutdown_worker()
        self._signals.is_in_task = False

    def _snapshot(self) -> Snapshot:
        return replace(self._mark, algorithm=self._algo.state_dict())

    def _sampler_state(self) -> State | None:
        return self._sampler.state_dict() if isinstance(self._sampler, BatchedSampler) else None

    def _mark_epoch(self) -> None:
        before = self._mark.sampler
        sampler = self._sampler_state()
        if before and sampler and not _is_finite(sampler["moments"]):
            sampler["moments"] = before["moments"]  # One NaN spoils a wrapper's for good.
        self._mark = replace(
            self._mark,
            epochs=self.step_itr,
            steps=int(self.total_env_steps),
            random=random_state(),
            sampler=sampler,
        )

    def _write_row(self) -> None:
        if row := self._unwritten:
            self._unwritten = {}
            self._files.write(row)
            for column, value in row.items():  # For a launcher's outputs.
                tabular.record(column, value)
            logger.log(tabular)
            logger.dump_all(self.step_itr)
            tabular.clear()

    def _candidate(self) -> Best:
        """The present policy, with no score yet."""
        moments = self._mark.sampler["moments"] if self._mark.sampler else []
        policy = copy.deepcopy(self._algo.policy.state_dict())
        return Best(policy, moments, math.nan, self._mark.steps, False)

    def _consider(self, new: Best) -> None:
        if _outranks(new, self._mark.best):
            self._mark = replace(self._mark, best=new)

    def _evaluate(self, row: Row) -> Best:
        """On copies and seeds of its own, so that training goes on as if it had not happened."""
        config = self._config
        began = time.perf_counter()
        seed = scoring.SEEDS * (2 + self._mark.steps) + config.seed
        with own_random_streams(), own_log():
            set_seed(seed)
            with evaluation_copy(self._env) as env:
                scores = scoring.score(
                    self._algo.policy, env, config.eval_episodes, seed, True, config.n_envs
                )
        row["Deterministic/AverageReturn"] = mean = float(scores.returns.mean())
        row["Deterministic/StdReturn"] = float(scores.returns.std())
        if scores.successes is not None:
            row["Deterministic/SuccessRate"] = float(scores.successes.mean())
        row["Time/Evaluation"] = time.perf_counter() - began
        return self._candidate()._replace(score=mean, is_deterministic=True)

    def _call_back(self, row: Row) -> bool:
        """Whether the run goes on. The callback's random draws and logging do not touch the run."""
        if self._callback is None:
            return True
        shown = dict(row)
        try:
            with own_random_streams(), own_log():
                answer = self._callback(shown)
        except StopIteration:
            return False
        except (Exception, SystemExit) as error:
            raise CallbackError(error) from error
        finally:
            row |= _numbers(shown, "Callback") | row
        return answer is not False and answer is not np.False_

    def _save_for_garage(self) -> None:
        """What `Trainer.save` writes, but whole or not at all."""
        self._stats.total_epoch = self.step_itr - 1
        self._stats.total_itr = self.step_itr
        names = ("seed", "train_args", "stats", "env", "algo", "n_workers", "worker_class")
        with replacing(self._folder.path / GARAGE_SNAPSHOT) as file:
            cloudpickle.dump({n: getattr(self, f"_{n}") for n in (*names, "worker_args")}, file)

    def _load(self, snapshot: Snapshot) -> None:
        if changed := self._config.changed_from(snapshot.settings):
            raise UserError(f"config.yaml no longer matches the snapshot in {', '.join(changed)}")
        self._algo.load_state_dict(snapshot.algorithm)
        self._sampler.load_state_dict(snapshot.sampler)
        self.step_itr = snapshot.epochs
        self.total_env_steps = snapshot.steps
        set_random_state(snapshot.random)

    def _stopped(self, number: int) -> Stopped:
        message = f"stopped at {self._mark.steps:,} steps"
        return Stopped(f"{message}; `shsodm resume {self._folder.path}` continues", number)

    def _leave_hung_task(self) -> None:
        self.save()
        print(f"The task does not answer: {self._stopped(signal.SIGTERM)}", file=sys.stderr)

    def _give_up(self, skipped: int) -> None:
        self.save()  # A skipped update leaves the last good policy.
        reason = f": {cause}" if (cause := getattr(self._algo, "last_fault", None)) else ""
        raise UserError(f"the last {skipped} updates were not finite, so the run gave up{reason}")


def _outranks(new: Best, old: Best | None) -> bool:
    """Any evaluation outranks any training return."""
    rank = (old.is_deterministic, old.score) if old else (False, -math.inf)
    return math.isfinite(new.score) and (new.is_deterministic, new.score) > rank


def _numbers(row: Mapping[Any, object], source: str) -> Row:
    """The entries that a column can hold, as Python's numbers.

    A reader would take `policy_entropy` for our column, respelled, so it goes under `source`.
    """
    numbers: Row = {}
    for key, value in row.items():
        if isinstance(value, np.generic | np.ndarray | torch.Tensor) and value.shape == ():
            value = value.item()
        if isinstance(value, int | float):
            is_respelled = KNOWN.get(plain_name(str(key)), key) != key
            name = f"{source}/{key}" if is_respelled else str(key)
            numbers[name] = int(value) if isinstance(value, bool) else value
    return numbers


def _is_finite(nested: Any) -> bool:
    return all(map(_is_finite, nested)) if isinstance(nested, list) else math.isfinite(nested)
