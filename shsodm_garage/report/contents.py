"""What a section of the report holds: its tables, its captioned figures and its notes."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from matplotlib.figure import Figure

from shsodm_garage.report import bars, figures, tables
from shsodm_garage.report.comparisons import reach_levels, scales, standings
from shsodm_garage.report.formats import Table
from shsodm_garage.report.labels import marked
from shsodm_garage.report.notes import notes_on
from shsodm_garage.report.sections import MAX_LINES, Section
from shsodm_garage.report.series import BINS, Series, common_clock, shown_return, tasks, with_clock
from shsodm_garage.report.styles import line_styles

LONE = "There is no interval where a task has one seed, or all resamples agree."


class Picture(NamedTuple):
    """A figure on the page."""

    kind: str  # Its file's name begins with this.
    figure: Figure
    caption: str  # Without one, it is saved but not shown.


class Contents:
    """`levels` are the returns to reach, by task, and `x` is "steps" or "time"."""

    def __init__(self, section: Section, x: str, levels: Mapping[str, float]) -> None:
        self._section, self._levels = section, levels
        scored = section.scored
        self._clock = common_clock(scored) if x == "time" else None
        self._drawn = with_clock(scored, self._clock) if self._clock else scored
        self._styles = line_styles(scored + section.timed)
        found = standings(scored) if scored else {}
        self._standings = found if len(found) > 1 else {}

    def tables(self, published: bool) -> Iterator[Table]:
        """The paper's Table 2 first, with its own figures if `published`."""
        if scored := self._section.scored:
            yield tables.max_return_table(scored, published and self._section.is_main)
            yield tables.interval_table(scored)
        if self._standings:
            yield tables.across_tasks_table(scored, self._standings)
        levels = {**reach_levels(scored), **self._levels}
        if levels.keys() & tasks(scored):
            yield tables.reach_table(scored, levels)
        if self._clock and levels.keys() & tasks(self._drawn):
            yield tables.reach_table(self._drawn, levels, self._clock)

    def pictures(self) -> Iterator[Picture]:
        """The learning curves first. A sweep of PPO has a figure of its own, as in the paper."""
        ppo = [s for s in self._drawn if s.first.method == "ppo" and s.first.config]
        others = [s for s in self._drawn if not any(s is variant for variant in ppo)]
        is_swept = len({s.label for s in ppo}) > 1 and bool(others) and not ppo[0].first.row
        if shown := others if is_swept else self._drawn:
            yield self._curves("curves", "Learning curves", shown)
        three = [s for s in self._drawn if s.first.method in ("shsodm", "trpo", "ppo")]
        beside = _best_settings(three, ["ppo"])
        if ppo and others and (is_swept or len(beside) < len(shown)):
            title = "PPO's best setting on each task, beside SHSODM and TRPO"
            picture = self._curves("ppo", title, beside)
            # Without a sweep, the page would show the same lines a second time.
            yield picture if is_swept else picture._replace(caption="")
        across = {label: row for label, row in self._standings.items() if len(row.series) > 1}
        if len(across) > 1:
            caption = f"Final returns across tasks, with 95% stratified bootstrap intervals. {LONE}"
            yield Picture("across-tasks", bars.across_tasks(across, self._styles), caption)
        if timed := [s for s in self._section.timed if s.update_cost()[0] > 0]:
            sizes = sorted({s.first.update_batch for s in timed})
            batches = " or ".join(f"{size:,}" for size in sizes)
            caption = (
                f"The mean cost of a policy update, line search included, at a batch of {batches}. "
                "These are the runs' own clocks, so they compare only on one idle machine."
            )
            yield Picture("direction-time", bars.direction_bars(_few(timed), self._styles), caption)

    def _curves(self, kind: str, title: str, series: list[Series]) -> Picture:
        shown = _few(series)
        spread = "Bands" if figures.has_bands(shown) else "Bars"
        caption = f"{title}: {shown_return(shown)} averaged over n seeds, in at most {BINS} bins."
        if any(len(s.curves) > 1 for s in shown):
            caption += f" {spread} span one standard deviation either side."
        if self._clock:
            caption += " A line ends when its quickest seed does."
        if len(shown) < len(series):
            caption += " Only the best of the many rows are drawn; --rows picks others."
        figure = figures.learning_curves(shown, clocks=[self._clock], styles=self._styles)
        return Picture(kind, figure, caption)

    def notes(self) -> Iterator[str]:
        """On the runs, and then on the tables."""
        scored = self._section.scored
        yield from notes_on(scored)
        estimates = [x for row in self._standings.values() for x in (row.score, row.beaten) if x]
        if not all(estimate.low < estimate.high for estimate in estimates):
            yield LONE
        if any(standing.score for standing in self._standings.values()):
            used = tasks(next(iter(self._standings.values())).series)
            spans = ["{} {:.4g} and {:.4g}".format(task, *scales(scored)[task]) for task in used]
            yield f"In the IQM, these returns score 0 and 1: {'; '.join(spans)}."
        elif self._standings:
            yield "There is no IQM, since on some task no row ends above its first return."
        if self._clock:
            curves = [curve for s in scored for curve in s.curves]
            lacking = [curve.name for curve in curves if getattr(curve, self._clock) is None]
            if lacking:
                which = "every run" if len(lacking) == len(curves) else ", ".join(lacking)
                yield f"Not drawn against time, for lack of Time/Epoch or seconds: {which}."


def _best_settings(series: list[Series], algos: Sequence[str]) -> list[Series]:
    """Of each of `algos`, only each task's best variant, chosen as the paper's appendix does."""
    kept = [s for s in series if not (s.first.config and s.first.method in algos)]
    for algo in algos:
        variants = [s for s in series if s.first.config and s.first.method == algo]
        is_swept = len({s.label for s in variants}) > 1
        for task in tasks(variants):
            here = [s for s in variants if s.task == task]
            best = max(here, key=lambda s: s.max_returns().mean())
            label = marked(f"{algo.upper()} (best setting for each task)", best.first)
            kept.append(Series(best.curves, label) if is_swept else best)
    return kept


def _few(series: list[Series]) -> list[Series]:
    """As many lines as a reader can follow, unless the user chose them."""
    if len({s.label for s in series}) <= MAX_LINES or series[0].first.row:
        return series
    series = _best_settings(series, list(dict.fromkeys(s.first.method for s in series)))
    scale, scores = scales(series), defaultdict(list)
    for s in series:
        low, high = scale.get(s.task, (0, math.inf))
        scores[s.label].append((s.final_returns().mean() - low) / (high - low))
    best = sorted(scores, key=lambda label: -fmean(scores[label]))[:MAX_LINES]
    return [s for s in series if s.label in best]
