"""Which series are shown together, and the tables, captioned figures and notes that show them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from matplotlib.figure import Figure

from shsodm_garage.report import figures, tables
from shsodm_garage.report.committed import committed_range
from shsodm_garage.report.comparisons import compare, reach_levels
from shsodm_garage.report.data.curve import RETURNS, Axis, grouped
from shsodm_garage.report.notes import note_on_scale, notes_on
from shsodm_garage.report.series import (
    Series,
    common_clock,
    having,
    relabelled,
    row_labels,
    shown_measure,
    tasks,
)
from shsodm_garage.store.folder import safe_name

MAX_ROWS = 9  # What one figure can keep apart.


class Picture(NamedTuple):
    """A figure, the name of its files, and its caption."""

    name: str
    figure: Figure
    caption: str


def by_section(everything: list[Series]) -> dict[str, list[Series]]:
    """The rows that the user chose, or else each preset with other libraries' curves beside it."""
    if everything[0].first.row:
        return {"rows": everything}
    presets = grouped((s for s in everything if s.first.is_ours), lambda s: s.first.group)
    theirs = [s for s in everything if not s.first.is_ours]
    return {name: presets[name] + theirs for name in sorted(presets)} or {"outside": theirs}


class Section:
    """`levels` are the values to reach, by task, and `published` adds the paper's figures."""

    def __init__(
        self, name: str, series: list[Series], x: str, levels: Mapping[str, float], published: bool
    ) -> None:
        self.title = {"rows": "Chosen rows", "outside": "Other libraries"}.get(
            name, f"Preset {name}"
        )
        self.scored = scored = relabelled([s for s in series if not s.first.is_timing])
        timing = relabelled([s for s in series if s.first.is_timing])
        self._timed = timing or [s for s in scored if s.first.is_ours]
        self._axis: Axis = common_clock(scored) if x == "time" else "steps"
        self.costs = tables.cost_table(self._timed)
        self.runs = tables.runs_table(scored + timing)
        self.notes = list(notes_on(scored, self._axis))

        self.tables = [tables.interval_table(scored)] if scored else []
        self._comparisons = {}
        if scored and scored[0].first.measure not in RETURNS:
            # A higher value of a column need be no better, so the rows are not ranked.
            self.tables.insert(0, tables.spread_table(scored, "Mean", Series.means))
        elif scored:
            self.tables.insert(0, tables.max_return_table(scored, published))
            self._comparisons = compare(scored)
            levels = {**reach_levels(scored), **levels}
        if self._comparisons:
            self.tables.append(tables.across_tasks_table(scored, self._comparisons))
            self.notes.append(note_on_scale(scored, self._comparisons))
        for axis in dict.fromkeys(["steps", self._axis]):
            if levels.keys() & tasks(drawn := having(scored, axis)):
                self.tables.append(tables.reach_table(drawn, levels, axis))

        self.pictures = []
        if (rows := len(row_labels(scored))) > MAX_ROWS and name != "rows":
            self.notes.append(f"{rows} rows are too many for a figure: choose some with --rows.")
        else:
            self.pictures = list(self._pictures(safe_name(name)))

    def _pictures(self, name: str) -> Iterator[Picture]:
        if drawn := having(self.scored, self._axis):
            caption = (
                f"The mean {shown_measure(drawn)} of n seeds, up to where the first of them ends. "
                "Bands and bars span one standard deviation either side."
            )
            yield Picture(f"curves-{name}", figures.learning_curves(drawn, self._axis), caption)
        if pairs := [(s, found) for s in self.scored if (found := committed_range(s))]:
            caption = (
                "Each seed's training return. The band is the range of the project's committed "
                "runs with the same settings. At any point, another such seed lies outside the "
                "range of n with a chance of 2 in n + 1."
            )
            yield Picture(f"committed-{name}", figures.over_committed(pairs), caption)
        if len(rows := {k: row for k, row in self._comparisons.items() if len(row.series) > 1}) > 1:
            caption = "Final returns across tasks, with 95% stratified bootstrap intervals."
            yield Picture(f"across-tasks-{name}", figures.across_tasks(rows), caption)
        if timed := [s for s in self._timed if s.update_cost()[0] > 0]:
            batches = " or ".join(sorted(set(map(tables.update_batch, timed))))
            caption = (
                f"The mean cost of a policy update, line search included, at a batch of {batches}. "
                "These are the runs' own clocks, so they compare only on one idle machine."
            )
            yield Picture(f"direction-time-{name}", figures.update_costs(timed), caption)
