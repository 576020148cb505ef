"""dowel outputs for a run that can be resumed: its files, and a progress bar."""

import csv
import io
import math
import os
import sys
import time
from collections.abc import Iterable, Mapping
from itertools import count
from typing import Any

import numpy as np
from dowel import LogOutput, TabularInput
from tensorboardX.proto.event_pb2 import Event
from tensorboardX.proto.summary_pb2 import Summary
from tensorboardX.record_writer import RecordWriter
from tqdm import tqdm

from shsodm_garage.errors import UserError
from shsodm_garage.store.folder import PROGRESS, RETURN, STEPS, RunFolder, write_atomically

ROUTINE = ("Obtaining samples", "Line search condition", "Violated because")
NUMBERS = (int, float, np.integer, np.floating, np.bool_)  # What a column may hold.


def csv_lines(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


class RunFiles(LogOutput):
    """progress.csv and TensorBoard events, cut back to the first `rows` rows.

    dowel's own outputs truncate the CSV on a restart, and write events from a thread whose
    failure on a full disk nobody sees.
    """

    types_accepted = (TabularInput,)
    _events: RecordWriter | None = None

    def __init__(self, folder: RunFolder, rows: int, steps: int | None = None) -> None:
        self._folder, self._path = folder, folder.path / PROGRESS
        kept = folder.read_progress()[:rows]
        if len(kept) < rows:
            raise UserError(f"{self._path} has {len(kept)} rows, but the snapshot follows {rows}")
        if kept and steps not in (None, int(kept[-1][STEPS])):
            raise UserError(
                f"row {rows} of {self._path} is at {kept[-1][STEPS]} steps, but the snapshot "
                f"that follows it is at {steps}: a row is missing or was changed"
            )
        self._columns = list(kept[0]) if kept else []
        self._rewrite(kept, keep_if_changed=True)
        for stale in folder.path.glob("events.out.tfevents.*"):
            stale.unlink()
        self._events = RecordWriter(str(folder.path / f"events.out.tfevents.{int(time.time())}"))
        self._write_event(file_version="brain.Event:2")
        for row in kept:
            self._write_scalars(row)

    def record(self, data: TabularInput, prefix: str = "") -> None:
        row = {key: value for key, value in data.as_dict.items() if isinstance(value, NUMBERS)}
        row = {key: int(x) if isinstance(x, bool | np.bool_) else x for key, x in row.items()}
        if not self._columns:
            self._columns = [STEPS, RETURN]
            self._add_columns(row, [])
        elif row.keys() - set(self._columns):
            self._add_columns(row, self._folder.read_progress())
        with self._path.open("ab") as file:
            file.write(csv_lines([[row.get(key, math.nan) for key in self._columns]]))
        self._write_scalars(row)
        data.mark_all()

    def sync(self) -> None:
        """Put the rows on the disk, before a snapshot that counts on them."""
        with self._path.open("ab") as file:
            os.fsync(file.fileno())

    def close(self) -> None:
        events, self._events = self._events, None
        if events:
            events.close()

    def _add_columns(self, row: Mapping[str, Any], earlier: list[dict[str, str]]) -> None:
        self._columns += sorted(row.keys() - set(self._columns))
        self._rewrite(earlier)

    def _rewrite(self, rows: list[dict[str, str]], keep_if_changed: bool = False) -> None:
        lines = [[row.get(key, math.nan) for key in self._columns] for row in rows]
        content = csv_lines([self._columns, *lines] if self._columns else [])
        old = self._path.read_bytes() if keep_if_changed and self._path.exists() else content
        if not old.startswith(content):  # Someone has saved it again, perhaps with notes.
            names = (self._path.with_suffix(f".resaved{n or ''}.csv") for n in count())
            write_atomically(next(name for name in names if not name.exists()), old)
        write_atomically(self._path, content)

    def _write_scalars(self, row: Mapping[str, Any]) -> None:
        values = [Summary.Value(tag=key, simple_value=float(value)) for key, value in row.items()]
        self._write_event(step=int(row[STEPS]), summary=Summary(value=values))

    def _write_event(self, **fields: Any) -> None:
        assert self._events is not None
        self._events.write(Event(wall_time=time.time(), **fields).SerializeToString())
        self._events.flush()


class ProgressBar(LogOutput):
    """The return, the speed and the time left. In a log file, a line every ten seconds."""

    types_accepted = (str, TabularInput)

    def __init__(self, title: str, done: int, total: int, show: bool) -> None:
        self._title, self._total = title, total
        self._bar = tqdm(
            desc=title,
            initial=min(done, total),
            total=total,
            unit=" steps",
            unit_scale=True,
            smoothing=0.1,
            miniters=1,
            disable=not show,
            mininterval=0.1 if sys.stderr.isatty() else 10,
            bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt}{postfix}, {rate_fmt}, {remaining} left"
            + ("" if sys.stderr.isatty() else "\n"),
        )

    def record(self, data: str | TabularInput, prefix: str = "") -> None:
        if isinstance(data, TabularInput):
            self._bar.set_postfix_str(f"return {data.as_dict[RETURN]:.1f}", refresh=False)
            self._bar.update(min(data.as_dict[STEPS], self._total) - self._bar.n)
        elif not data.startswith(ROUTINE):
            # A grid's runs share one terminal, so say whose message this is.
            self._bar.write(f"{self._title}: {data}", file=sys.stderr)

    def close(self) -> None:
        self._bar.close()
