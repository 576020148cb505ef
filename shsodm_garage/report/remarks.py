"""What a reader must know of a section's runs before trusting its numbers."""

from collections.abc import Iterator
from pathlib import PurePosixPath

from shsodm_garage.report.labels import departures, varied_keys
from shsodm_garage.report.latex_text import can_print
from shsodm_garage.report.series import Series, row_labels, tasks

FEW_SEEDS = 5


def remarks(series: list[Series]) -> Iterator[str]:
    for s in series:
        yield from _on_series(s)
    for label in row_labels(series):
        curves = [s.curves[0] for s in series if s.label == label and not s.is_outside]
        departed = {key for curve in curves for key in departures(curve)}
        if keys := sorted(varied_keys(curves, within_tasks=False) & departed - {"env"}):
            yield f"{label} differs from task to task in {', '.join(keys)}."
    ends = {task: {s.end for s in series if s.config.env == task} for task in tasks(series)}
    if uneven := [task for task, found in ends.items() if len(found) > 1]:
        yield (
            f"The rows have different numbers of probes on {', '.join(uneven)}, and are compared "
            "across tasks only where they have the first row's. --budget cuts them to one length."
        )
    if any(1 < len(s.curves) < FEW_SEEDS for s in series):
        yield f"With fewer than {FEW_SEEDS} seeds, a bootstrap interval is too narrow to trust."
    for name in (*row_labels(series), *tasks(series)):
        if not can_print(name):
            yield f"LaTeX's fonts lack characters of {name}, so table.tex gives their code points."


def _on_series(series: Series) -> Iterator[str]:
    name, first = f"{series.label} on {series.config.env}", series.curves[0]
    if not first.is_complete:
        yield (
            f"{name} is unfinished: it shows the {series.end:,} of {series.config.steps:,} steps "
            "that all its runs have reached."
        )
    if first.edits:
        yield f"{name} is kept apart, as its launcher was edited: {'; '.join(first.edits)}."
    folders = sorted({str(PurePosixPath(curve.name).parent) for curve in series.curves})
    if len(folders) > 1 and not series.is_outside:
        yield f"{name} pools runs from {', '.join(folders)}."
    for curve in series.curves:
        yield from (f"{curve.name}: {remark}." for remark in curve.remarks)
