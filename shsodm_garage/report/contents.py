"""What a section of the report holds: its tables, its captioned figures and its notes."""

import math
from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import NamedTuple

from matplotlib.figure import Figure

from shsodm_garage.report import figures, tables
from shsodm_garage.report.comparisons import reach_levels, scales, standings
from shsodm_garage.report.data.curve import Axis, grouped
from shsodm_garage.report.labels import marked
from shsodm_garage.report.notes import LONE, notes_on, notes_on_standings
from shsodm_garage.report.sections import MAX_LINES, Section
from shsodm_garage.report.series import BINS, Series, common_clock, having, shown_return, tasks
from shsodm_garage.report.styles import line_styles
from shsodm_garage.store.folder import safe_name


class Picture(NamedTuple):
    """A figure and the name of its files. Without a caption, it is saved but not shown."""

    name: str
    figure: Figure
    caption: str


class Contents:
    """`levels` are the returns to reach, by task, and `published` adds the paper's figures."""

    def __init__(
        self, section: Section, x: str, levels: Mapping[str, float], published: bool
    ) -> None:
        self.title, self._name = section.title, safe_name(section.name)
        self.scored = scored = [s for s in section.series if not s.first.is_timing]
        ours = [s for s in section.series if s.first.config]
        timed = [s for s in ours if s.first.is_timing] or ours
        self._axis: Axis = common_clock(scored) if x == "time" else "steps"
        self._styles, drawn = line_styles(section.series), having(scored, self._axis)
        self._standings = standings(scored)
        self.costs, self.runs = tables.direction_table(timed), tables.runs_table(section.series)

        self.tables = []
        if scored:
            self.tables.append(tables.max_return_table(scored, published and section.is_main))
            self.tables.append(tables.interval_table(scored))
        if self._standings:
            self.tables.append(tables.across_tasks_table(scored, self._standings))
        levels = {**reach_levels(scored), **levels}
        for axis, series in {"steps": scored, self._axis: drawn}.items():
            if levels.keys() & tasks(series):
                self.tables.append(tables.reach_table(series, levels, axis))
        self.pictures = [*self._learning_curves(drawn), *self._summaries(timed)]
        self.notes = [*notes_on(scored, self._axis), *notes_on_standings(scored, self._standings)]

    def _learning_curves(self, drawn: list[Series]) -> Iterator[Picture]:
        """A sweep of PPO has a figure of its own, as in the paper."""
        ppo = [s for s in drawn if s.first.method == "ppo" and s.first.config]
        others = [s for s in drawn if not (s.first.method == "ppo" and s.first.config)]
        is_swept = len({s.label for s in ppo}) > 1
        is_apart = is_swept and others and not ppo[0].first.row
        if drawn:
            yield self._curves("curves", "Learning curves", others if is_apart else drawn)
        beside = [s for s in others if s.first.method in ("shsodm", "trpo", "ppo")]
        for variants in grouped(ppo, lambda s: s.task).values():
            best = max(variants, key=lambda s: s.max_returns().mean())  # As the paper chooses.
            label = marked("PPO (best setting for each task)", best.first)
            beside.append(Series(best.curves, label) if is_swept else best)
        if ppo and others and (is_apart or len(beside) < len(drawn)):
            title = "PPO's best setting on each task, beside SHSODM and TRPO"
            picture = self._curves("ppo", title, beside)
            yield picture if is_apart else picture._replace(caption="")  # Its lines are above.

    def _curves(self, kind: str, title: str, series: list[Series]) -> Picture:
        shown = _few(series)
        spread = "Bands" if figures.has_bands(shown) else "Bars"
        caption = f"{title}: {shown_return(shown)} averaged over n seeds, in at most {BINS} bins."
        if any(len(s.curves) > 1 for s in shown):
            caption += f" {spread} span one standard deviation either side."
        if self._axis != "steps":
            caption += " A line ends when its quickest seed does."
        if len(shown) < len(series):
            caption += " Only the best of the many rows are drawn; --rows picks others."
        figure = figures.learning_curves(shown, [self._axis], self._styles)
        return Picture(f"{kind}-{self._name}", figure, caption)

    def _summaries(self, timed: list[Series]) -> Iterator[Picture]:
        across = {label: row for label, row in self._standings.items() if len(row.series) > 1}
        if len(across) > 1:
            caption = f"Final returns across tasks, with 95% stratified bootstrap intervals. {LONE}"
            figure = figures.across_tasks(across, self._styles)
            yield Picture(f"across-tasks-{self._name}", figure, caption)
        if timed := [s for s in timed if s.update_cost()[0] > 0]:
            batches = " or ".join(f"{size:,}" for size in sorted({s.update_batch for s in timed}))
            caption = (
                f"The mean cost of a policy update, line search included, at a batch of {batches}. "
                "These are the runs' own clocks, so they compare only on one idle machine."
            )
            figure = figures.update_costs(_few(timed), self._styles)
            yield Picture(f"direction-time-{self._name}", figure, caption)


def _few(series: list[Series]) -> list[Series]:
    """As many rows as a reader can follow: each method's best, and then the best of the rest."""
    scale, rows = scales(series), grouped(series, lambda s: s.label)

    def score(s: Series) -> float:
        low, high = scale.get(s.task, (0, math.inf))
        return (s.final_returns().mean() - low) / (high - low)

    # A row that ran on more tasks goes first, or a search's one-task rows would crowd it out.
    ranked = sorted(rows, key=lambda label: (-len(rows[label]), -fmean(map(score, rows[label]))))
    firsts = [best for best, *_ in grouped(ranked, lambda x: rows[x][0].first.method).values()]
    shown = list(dict.fromkeys(firsts + ranked))[:MAX_LINES]
    return [s for s in series if s.label in shown or s.first.row]  # The user's choice stands.
