"""One run: train to a budget of steps, in a folder that it can always resume from."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from shsodm_garage.errors import Stopped, UserError
from shsodm_garage.runs.build import build_seeded, closing_ours, factory_label
from shsodm_garage.runs.process import borrowed_process
from shsodm_garage.runs.saved import SavedRun
from shsodm_garage.runs.trainer import MAX_SKIPPED_IN_A_ROW, Callback, CallbackError, RunTrainer
from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.settings.resolve import validate
from shsodm_garage.store.folder import SNAPSHOT, RunFolder, new_run_path

__all__ = ["MAX_SKIPPED_IN_A_ROW", "Run", "RunTrainer", "failures_named", "resume", "train"]


@dataclass(frozen=True)
class Run:
    """A trained policy and its run folder. It can stand wherever a folder is asked for."""

    path: Path
    policy: Any = field(repr=False)
    config: BaseConfig = field(repr=False)

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def train(
    config: BaseConfig,
    path: str | os.PathLike[str] | None,
    show_progress: bool = False,
    *,
    factory: Any = None,
    callback: Callback | None = None,
) -> Run:
    """Start a run in a new or empty folder. With no path, in a new one under runs/."""
    if path is not None:
        RunFolder(Path(path)).check_unused()
    with borrowed_process():
        parts = build_seeded(config, factory)  # First, so that a bad config leaves no folder.
        with closing_ours(parts.env, factory):
            if factory is not None:
                config = config.model_copy(update={"env": factory_label(parts.env)})
            folder = RunFolder(new_run_path(config) if path is None else Path(path))
            with folder.locked():
                folder.check_unused()
                folder.write_config(config)
                with failures_named(folder):
                    RunTrainer(folder, config, parts).run(show_progress, callback)
    return Run(folder.path, parts.algorithm.policy, config)


def resume(
    path: str | os.PathLike[str],
    show_progress: bool = False,
    *,
    factory: Any = None,
    callback: Callback | None = None,
    **logistics: object,
) -> None:
    """Continue a run from its last snapshot. `logistics` may change steps, workers or device."""
    saved = SavedRun(path)
    folder, config = saved.folder, validate({**saved.config.model_dump(), **logistics})
    if config.changed_from(saved.config.learning_settings()):
        raise UserError("only steps, workers and device can change when a run is resumed")
    with folder.locked(), borrowed_process():
        if folder.has_reached(config.steps):
            return
        saved.check_unedited("resumed")
        has_snapshot = (folder.path / SNAPSHOT).exists()
        if folder.has_reached(1) and not has_snapshot:
            raise UserError(f"{folder.path} has no {SNAPSHOT}, so it cannot be extended")
        parts = build_seeded(
            config.model_copy(update={"init_from": None}) if has_snapshot else config, factory
        )
        with closing_ours(parts.env, factory):
            if has_snapshot:
                saved.check_spaces(parts.env.spec)
            with failures_named(folder):
                RunTrainer(folder, config, parts).run(show_progress, callback)


@contextmanager
def failures_named(folder: RunFolder) -> Iterator[None]:
    """Turn whatever a task or an algorithm raises into one line, and file the traceback."""
    try:
        yield
    except (Stopped, UserError):
        raise
    except CallbackError as error:
        raise error.args[0] from error.args[0].__cause__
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
