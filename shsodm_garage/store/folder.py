"""A run folder on disk. docs/reference/run-folders.md describes the format."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from shsodm_garage.errors import UserError
from shsodm_garage.settings import yaml_reader
from shsodm_garage.settings.config import FACTORY, BaseConfig
from shsodm_garage.settings.resolve import read_values, validate
from shsodm_garage.store import progress

Folder = str | os.PathLike[str]

FORMAT_VERSION = 4
CONFIG = "config.yaml"
RECORD = "run.json"
PROGRESS = "progress.csv"
SNAPSHOT = "snapshot.pt"
GARAGE_SNAPSHOT = "params.pkl"  # In a launcher's folder, for `Trainer.restore`.
LOCK = ".lock"
PARTIAL = ".partial"
STEPS = progress.STEPS  # Columns of progress.csv.
RETURN = progress.RETURN


def safe_name(text: str) -> str:
    """A folder name that stays inside its parent."""
    return re.sub(r"[^\w=,.+-]+|^\.+", "_", text)[:200]


def new_run_path(config: BaseConfig) -> Path:
    """A folder under runs/ that does not exist yet."""
    name = safe_name(
        f"{config.env.removesuffix(FACTORY)}_{config.algo}_{config.preset}_seed{config.seed}"
    )
    candidates = (Path("runs", f"{name}_{n}" if n > 1 else name) for n in count(1))
    return next(path for path in candidates if not path.exists())


def write_atomically(path: Path, content: bytes) -> None:
    """Whole or not at all."""
    with replacing(path) as file:
        file.write(content)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """After any crash, the file holds the old content or all that was written here."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@dataclass(frozen=True)
class RunFolder:
    """The files of one run."""

    path: Path

    @property
    def exists(self) -> bool:
        """Whether a run has begun here."""
        return (self.path / CONFIG).is_file()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder for this process. The system lets go if the process dies."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"cannot make the folder {self.path}: {error.strerror}") from None
        # The wait covers the moment that a killed run's workers take to follow it.
        lock = FileLock(self.path / LOCK, timeout=2)
        try:
            lock.acquire()
        except Timeout:
            raise UserError(f"{self.path} is in use by another live run") from None
        try:
            yield
        finally:
            lock.release()

    def check_unused(self) -> None:
        """Refuse a folder that holds anything."""
        if self.exists:
            raise UserError(
                f"{self.path} already holds a run: continue it with `shsodm resume`, "
                "or choose another --out"
            )
        if self.path.exists() and not self.path.is_dir():
            raise UserError(f"{self.path} is a file, not a folder")
        if {file.name for file in self.path.glob("*")} - {LOCK, CONFIG + PARTIAL}:
            raise UserError(f"{self.path} is not empty: choose another --out")

    def read_config(self) -> BaseConfig:
        """The run's settings, checked."""
        if not self.exists:
            raise UserError(f"{self.path} is not a run folder: it has no {CONFIG}")
        self.read_record()  # A later format may have other keys, so refuse it first.
        return validate(read_values(self.path / CONFIG))

    def write_config(self, config: BaseConfig) -> None:
        """Store every setting, resolved."""
        text = yaml_reader.dump(config.model_dump(mode="json"))
        write_atomically(self.path / CONFIG, text.encode())

    def read_record(self) -> dict[str, Any]:
        """The contents of run.json."""
        path = self.path / RECORD
        if not path.exists():  # The run was stopped as it began.
            return {"format_version": FORMAT_VERSION, "finished_steps": 0, "starts": []}
        try:
            record = json.loads(path.read_bytes())
            if record["format_version"] <= FORMAT_VERSION:
                steps = int(record["finished_steps"])
                return {**record, "finished_steps": steps, "starts": list(record["starts"])}
        except (ValueError, KeyError, TypeError) as error:
            raise UserError(f"{path} is damaged: {error!r}") from None
        raise UserError(
            f"{self.path} has format version {record['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}: upgrade shsodm-garage"
        )

    def update_record(self, **changes: Any) -> None:
        """Set these entries of run.json."""
        text = json.dumps(self.read_record() | changes, indent=2) + "\n"
        write_atomically(self.path / RECORD, text.encode())

    def has_reached(self, steps: int) -> bool:
        """Whether the run has finished at `steps` or beyond."""
        return self.read_record()["finished_steps"] >= steps

    def read_progress(self) -> list[dict[str, str]]:
        """The rows of progress.csv."""
        return progress.read_progress(self.path / PROGRESS)


def find_runs(root: Path) -> list[RunFolder]:
    """Every run folder at or below `root`."""
    return [RunFolder(file.parent) for file in sorted(root.rglob(CONFIG))]
