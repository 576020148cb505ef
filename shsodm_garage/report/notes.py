"""What a reader must know of a section's runs before trusting its numbers."""

from collections.abc import Iterator

from shsodm_garage.report.comparisons import Comparison, scales
from shsodm_garage.report.data.curve import TRAILING, UNKNOWN, Axis, grouped
from shsodm_garage.report.labels import departures, differences, without_folders
from shsodm_garage.report.series import Series

FEW_SEEDS = 5
APART = "A row is compared across tasks only where it agrees with the first."
WARNINGS = {
    TRAILING: "rollout/ep_rew_mean trails the latest return by about 50 episodes, so the "
    "run seems to need more steps than it did. Give its monitor file instead.",
    UNKNOWN: "its file does not say which kind of return it holds. Rename the column to "
    "return, deterministic_return or rollout/ep_rew_mean.",
}


def notes_on(series: list[Series], axis: Axis = "steps") -> Iterator[str]:
    """On each series, then on each row, and then on each task."""
    for s in series:
        yield from _on_series(s)
    for label, row in grouped(series, lambda s: s.label).items():
        varied = differences(
            s.first.options for s in series if s.first.method == row[0].first.method
        )
        keys = {key for s in row for key in departures(s.first) & varied if f"{key}=" not in label}
        if keys and row[0].first.is_ours:
            yield f"{label} also departs from its preset in {', '.join(sorted(keys))}: see runs.md."
    for task, here in grouped(series, lambda s: s.task).items():
        yield from _on_task(task, here)
    if any(len(s.curves) < FEW_SEEDS for s in series):
        yield (
            f"With fewer than {FEW_SEEDS} seeds, a bootstrap interval is too narrow to trust. One "
            "seed gives no interval, and no probability of improvement."
        )
    if lacking := [curve.name for s in series for curve in s.curves if axis not in curve.axes]:
        yield f"Not drawn against time, for lack of Time/Epoch or seconds: {', '.join(lacking)}."


def note_on_scale(series: list[Series], rows: dict[str, Comparison]) -> str:
    """Of the comparison across tasks."""
    if scored := next((row.series for row in rows.values() if row.iqm), None):
        spans = ["{} {:.4g} and {:.4g}".format(s.task, *scales(series)[s.task]) for s in scored]
        return f"Across tasks, these returns score 0 and 1: {'; '.join(spans)}."
    return "There is no IQM across tasks, since on some task no row ends above its first return."


def _on_series(series: Series) -> Iterator[str]:
    name = f"{series.label} on {series.task}"
    first = series.first
    if first.measure in WARNINGS:
        yield f"{name}: {WARNINGS[first.measure]}"
    if first.edits:
        edits = "; ".join(map(without_folders, first.edits))
        yield f"{name} is kept apart, as its launcher was edited: {edits}."
    if first.is_ours and first.task_options is None:
        yield f"{name} has no record of its factory's arguments: they are unknown, and may differ."
    for curve in series.curves:
        yield from (f"{curve.name}: {note}." for note in curve.notes)


def _on_task(task: str, series: list[Series]) -> Iterator[str]:
    if len({s.end for s in series}) > 1:
        yield f"The rows on {task} differ in steps, which --budget shortest evens out. {APART}"
    if keys := differences(s.first.task_options for s in series):
        yield f"The rows on {task} differ in the task itself: {', '.join(sorted(keys))}. {APART}"
    changed = {key for s in series for key, value in (s.first.task_options or {}).items() if value}
    if changed and (others := [s.label for s in series if not s.first.is_ours]):
        ours = ", ".join(sorted({key.partition(".")[0] for key in changed}))
        yield f"Our runs on {task} set its {ours}. Check that these did too: {'; '.join(others)}."
