"""The range of the runs in the repository's results/paper, for others' runs to be drawn over.

`python -m benchmarks.publish` writes committed.json.
"""

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shsodm_garage.report.data.curve import Curve
from shsodm_garage.report.labels import canonical
from shsodm_garage.report.series import Series

FILE = Path(__file__).with_name("committed.json")
BINS = 100


class Range(NamedTuple):
    """The lowest and the highest of some seeds' training returns, in `BINS` equal bins."""

    seeds: int
    steps: int
    low: list[int]
    high: list[int]


def fingerprint(curve: Curve) -> str:
    """Short text that runs share if they learn by the same settings, whatever their seeds."""
    return hashlib.sha256(canonical([curve.options, curve.edits]).encode()).hexdigest()[:12]


def range_of(series: Series) -> Range:
    """Rounded to whole returns."""
    returns = series.binned(np.linspace(0, series.end, BINS + 1)).round().astype(int)
    return Range(len(series.curves), series.end, returns.min(1).tolist(), returns.max(1).tolist())


def committed_range(series: Series) -> Range | None:
    """Of the committed runs with these settings, unless these are the very runs."""
    found = series.first.is_batch_mean and _ranges().get(fingerprint(series.first))
    return found if found and found != range_of(series) else None


@cache
def _ranges() -> dict[str, Range]:
    return {key: Range(*fields) for key, fields in json.loads(FILE.read_bytes()).items()}
