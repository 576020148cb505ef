"""The files that a run's rows go to: progress.csv, and TensorBoard's events."""

import csv
import io
import math
import os
import time
from collections.abc import Iterable, Mapping
from itertools import count

from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.proto.summary_pb2 import Summary
from tensorboardX.record_writer import RecordWriter

from shsodm_garage.errors import UserError
from shsodm_garage.store.folder import PROGRESS, RunFolder, write_atomically
from shsodm_garage.store.progress import RETURN, STEPS


def csv_lines(rows: Iterable[Iterable[object]]) -> bytes:
    """The rows as the lines of a CSV file."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


class RunFiles:
    """Continues a folder's log from its first `epochs` rows, the last of which is at `steps`.

    dowel's own outputs truncate the CSV on a restart, and write events from a thread whose
    failure on a full disk nobody sees.
    """

    def __init__(self, folder: RunFolder, epochs: int = 0, steps: int = 0) -> None:
        self._folder = folder
        self._path = folder.path / PROGRESS
        rows = folder.read_progress()
        if len(rows) < epochs:
            raise UserError(f"{self._path} has {len(rows)} rows, but the snapshot follows {epochs}")
        if epochs and steps != int(rows[epochs - 1][STEPS]):
            raise UserError(
                f"row {epochs} of {self._path} is at {rows[epochs - 1][STEPS]} steps, but the "
                f"snapshot that follows it is at {steps}: a row is missing or was changed"
            )
        self._columns = list(rows[0]) if epochs else []
        old = self._path.read_bytes() if rows else b""
        new = self._content(rows[:epochs])
        if len(rows) > epochs or not old.startswith(new):  # A resaved file may hold notes.
            kind = "dropped" if len(rows) > epochs else "resaved"
            names = (self._path.with_suffix(f".{kind}{n or ''}.csv") for n in count())
            write_atomically(next(name for name in names if not name.exists()), old)
        write_atomically(self._path, new)
        # Each start has a file of its own. TensorBoard forgets what earlier ones hold past START.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        name = f"events.out.tfevents.{seconds}.{nanoseconds:09}"
        self._events = RecordWriter(str(folder.path / name))
        self._write_event(file_version="brain.Event:2")
        self._write_event(step=steps + 1, session_log=SessionLog(status=SessionLog.START))

    def write(self, row: Mapping[str, float]) -> None:
        """Add a row. A new column is nan in the rows before."""
        if not self._columns or row.keys() - set(self._columns):
            earlier = self._folder.read_progress() if self._columns else []
            self._columns = self._columns or [STEPS, RETURN]
            self._columns += sorted(row.keys() - set(self._columns))
            write_atomically(self._path, self._content(earlier))
        with self._path.open("ab") as file:
            file.write(csv_lines([[row.get(key, math.nan) for key in self._columns]]))
        values = [Summary.Value(tag=key, simple_value=value) for key, value in row.items()]
        self._write_event(step=int(row[STEPS]), summary=Summary(value=values))

    def sync(self) -> None:
        """Put the rows on the disk, before a snapshot that counts on them."""
        with self._path.open("ab") as file:
            os.fsync(file.fileno())

    def close(self) -> None:
        """Close the events' file."""
        self._events.close()

    def _content(self, rows: list[dict[str, str]]) -> bytes:
        lines = [[row.get(key, math.nan) for key in self._columns] for row in rows]
        return csv_lines([self._columns, *lines] if self._columns else [])

    def _write_event(self, **fields: object) -> None:
        self._events.write(Event(wall_time=time.time(), **fields).SerializeToString())
        self._events._writer.flush()  # Its own `flush` waits for the disk, for milliseconds a row.
