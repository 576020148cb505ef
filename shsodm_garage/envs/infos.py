"""From a task's info dicts to the arrays that garage wants, one for each key."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

# The rows that have a value (None if all do), and those values (None if they make no array).
Column = tuple[np.ndarray | None, np.ndarray | None]
Info = dict[str, Any]
PLAIN = frozenset({bool, int, float, str, np.bool_, np.float32, np.float64, np.int64})


def flat_copy(info: Mapping[str, object], prefix: str = "") -> Info:
    """Numbers, text and arrays, safe from a task that reuses them. Nested keys are joined by /."""
    if not prefix and PLAIN.issuperset(map(type, info.values())):
        return {**info}
    flat: Info = {}
    for key, value in info.items():
        if isinstance(value, Mapping):
            flat |= flat_copy(value, f"{prefix}{key}/")
        elif isinstance(value, int | float | str | np.generic):
            flat[f"{prefix}{key}"] = value
        elif isinstance(value, np.ndarray | list | tuple) and (array := stack(value)) is not None:
            flat[f"{prefix}{key}"] = array
    return flat


def gap(key: str, like: np.ndarray) -> np.generic | float:
    """What stands for a missing value. garage would take a `success` of NaN for true."""
    if like.dtype.kind in "bUS" or key == "success":
        return like.dtype.type()
    return np.nan


def columns(rows: list[Info]) -> dict[str, Column]:
    found: dict[str, Column] = {}
    for key in set().union(*rows):
        values = [row[key] for row in rows if key in row]
        where = None if len(values) == len(rows) else np.flatnonzero([key in row for row in rows])
        found[str(key)] = where, stack(values)
    return found


@dataclass
class InfoTable:
    """The infos of some episodes, end to end. The episode `numbers[i]` has `lengths[i]` rows."""

    numbers: list[int]
    lengths: list[int] | int
    columns: dict[str, Column]


def merge(tables: list[InfoTable]) -> dict[str, np.ndarray]:
    """One array a key, with the episodes in the order of their numbers."""
    numbers = [np.repeat(table.numbers, table.lengths) for table in tables]
    order = np.concatenate(numbers).argsort(kind="stable")
    places = np.empty_like(order)  # The inverse permutation: where each row goes.
    places[order] = np.arange(len(order))
    pieces: dict[str, list[tuple[np.ndarray, np.ndarray | None]]] = {}
    ends = np.cumsum(list(map(len, numbers)))
    for table, rows in zip(tables, np.split(places, ends[:-1]), strict=True):
        for key, (where, values) in table.columns.items():
            pieces.setdefault(key, []).append((rows if where is None else rows[where], values))
    merged = {}
    for key, parts in sorted(pieces.items()):
        row_parts, arrays = zip(*parts, strict=True)
        if any(array is None or array.shape[1:] != arrays[0].shape[1:] for array in arrays):
            continue
        rows = np.concatenate(row_parts)
        values = np.concatenate(arrays)
        filler = values.dtype.type() if len(rows) == len(places) else gap(key, values)
        dtype = np.result_type(values, filler)
        merged[key] = np.full((len(places), *values.shape[1:]), filler, dtype)
        merged[key][rows] = values
    return merged


class SteadyInfo:
    """Gives every info the keys and shapes of the first, as garage's own samplers require."""

    def __init__(self) -> None:
        self._gaps: dict[str, np.ndarray] | None = None

    def __call__(self, info: Info) -> Info:
        if self._gaps is None:
            first = {key: np.asarray(value) for key, value in info.items()}
            self._gaps = {key: np.full(like.shape, gap(key, like)) for key, like in first.items()}
        return {
            key: info[key]
            if key in info and getattr(info[key], "shape", ()) == blank.shape
            else blank[()]
            for key, blank in self._gaps.items()
        }


def stack(values: object, other_kinds: str = "") -> np.ndarray | None:
    """A new array of numbers or text, or None if the values make none."""
    try:
        array = np.array(values)
    except (ValueError, TypeError, RuntimeError):  # Ragged, or not numbers at all.
        return None
    return array if array.dtype.kind in f"biufUS{other_kinds}" else None
