"""What a reader must know of a section's runs before trusting its numbers."""

from collections.abc import Iterator
from pathlib import PurePosixPath

from shsodm_garage.report.comparisons import Standing, scales
from shsodm_garage.report.data.curve import Axis, Measure
from shsodm_garage.report.labels import departures, differences, without_folders
from shsodm_garage.report.latex import can_print
from shsodm_garage.report.series import Series, having, row_labels, tasks

FEW_SEEDS = 5
LONE = "There is no interval where a task has one seed, or all resamples agree."
WARNINGS = {
    Measure.TRAILING: "rollout/ep_rew_mean trails the latest return by about 50 episodes, so the "
    "run seems to need more steps than it did. Give its monitor file instead.",
    Measure.UNKNOWN: "TensorBoard's CSV does not say what it holds. Rename its column Value to "
    "return, deterministic_return or rollout/ep_rew_mean.",
}


def notes_on(series: list[Series], axis: Axis = "steps") -> Iterator[str]:
    """On each series, then on each row, and then on each task."""
    for s in series:
        yield from _on_series(s)
    for label in row_labels(series):
        curves = [s.first for s in series if s.label == label and s.first.config]
        departed = {key for curve in curves for key in departures(curve)}
        if keys := sorted(differences(c.options for c in curves).keys() & departed - {"env"}):
            yield f"{label} differs from task to task in {', '.join(keys)}."
    for task in tasks(series):
        yield from _on_task(task, [s for s in series if s.task == task])
    if any(1 < len(s.curves) < FEW_SEEDS for s in series):
        yield f"With fewer than {FEW_SEEDS} seeds, a bootstrap interval is too narrow to trust."
    for name in (*row_labels(series), *tasks(series)):
        if not can_print(name):
            yield f"table.tex gives code points for characters of {name}, which figures may lack."
    if lacking := [curve.name for s in series for curve in s.curves if axis not in curve.axes]:
        which = ", ".join(lacking) if having(series, axis) else "every run"
        yield f"Not drawn against time, for lack of Time/Epoch or seconds: {which}."


def notes_on_standings(series: list[Series], rows: dict[str, Standing]) -> Iterator[str]:
    """On the comparison across tasks."""
    estimates = [x for row in rows.values() for x in (row.score, row.beaten) if x]
    if not all(estimate.low < estimate.high for estimate in estimates):
        yield LONE
    if scored := next((row.series for row in rows.values() if row.score), None):
        spans = ["{} {:.4g} and {:.4g}".format(s.task, *scales(series)[s.task]) for s in scored]
        yield f"In the IQM, these returns score 0 and 1: {'; '.join(spans)}."
    elif rows:
        yield "There is no IQM, since on some task no row ends above its first return."


def _on_series(series: Series) -> Iterator[str]:
    name, first = f"{series.label} on {series.task}", series.first
    if first.end < first.budget:
        yield (
            f"{name} is unfinished: it shows the {series.end:,} of {first.budget:,} steps "
            "that all its runs have reached."
        )
    if first.measure in WARNINGS:
        yield f"{name}: {WARNINGS[first.measure]}"
    if first.edits:
        edits = "; ".join(map(without_folders, first.edits))
        yield f"{name} is kept apart, as its launcher was edited: {edits}."
    if first.config and first.task_options is None:
        yield f"{name} has no record of its factory's arguments: they are unknown, and may differ."
    folders = sorted({str(PurePosixPath(curve.name).parent) for curve in series.curves})
    if len(folders) > 1 and first.config:
        yield f"{name} pools runs from {', '.join(folders)}."
    for curve in series.curves:
        yield from (f"{curve.name}: {note}." for note in curve.notes)


def _on_task(task: str, series: list[Series]) -> Iterator[str]:
    apart = "A row is compared across tasks only where it agrees with the first."
    if len({s.end for s in series}) > 1:
        yield f"The rows on {task} differ in their steps, which --budget evens out. {apart}"
    if keys := differences(s.first.task_options for s in series):
        texts = {key: dict.fromkeys(map(without_folders, values)) for key, values in keys.items()}
        listed = "; ".join(f"{key} is {' or '.join(texts[key])}" for key in texts)
        yield f"The rows on {task} differ in the task itself: {listed}. {apart}"
    changed = {key for s in series for key, value in (s.first.task_options or {}).items() if value}
    if changed and (others := [s.label for s in series if not s.first.config]):
        ours = ", ".join(sorted({key.partition(".")[0] for key in changed}))
        yield f"Our runs on {task} set its {ours}. Check that these did too: {'; '.join(others)}."
