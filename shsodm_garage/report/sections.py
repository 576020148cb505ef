"""Which series share a table and a figure."""

from collections import defaultdict
from typing import NamedTuple

from shsodm_garage.report.labels import setting_text
from shsodm_garage.report.series import Series, relabelled, row_labels, tasks

MAX_LINES = 9  # What one figure can keep apart.
FEW = 3  # So few curves from other libraries join even a full figure.


class Section(NamedTuple):
    """The series whose returns are compared, and those whose updates are timed."""

    name: str  # For its files.
    title: str
    scored: list[Series]
    timed: list[Series]
    is_main: bool = True


def sections(everything: list[Series]) -> list[Section]:
    """The rows that the user chose, or else each preset with other libraries' curves beside it."""
    if everything[0].first.row:
        return [_section("rows", "Chosen rows", everything)]
    ours: dict[str, list[Series]] = defaultdict(list)
    outside: dict[str, list[Series]] = defaultdict(list)
    for s in everything:
        (ours if s.first.config else outside)[s.first.group].append(s)
    mains, rest = {}, []
    for preset, series in ours.items():
        mains[preset], *shorter = _by_budget(series)
        for part in shorter:
            budget = setting_text("steps", part[0].first.budget)
            rest.append(_section(f"{preset}-{budget}", f"Preset {preset}, {budget} steps", part))
    rivals: dict[str, list[Series]] = defaultdict(list)
    for collection, series in outside.items():
        for preset in (hosts := _hosts(series, mains)):
            rivals[preset] += series
        if not hosts:
            name = f"{collection}-csv" if collection in ours else collection
            rest.append(_section(name, f"Other libraries: {collection}", series))
    first = [_section(name, f"Preset {name}", main + rivals[name]) for name, main in mains.items()]
    return first + [section._replace(is_main=False) for section in rest]


def _hosts(guests: list[Series], mains: dict[str, list[Series]]) -> list[str]:
    """The presets with these tasks and the nearest budget. A search's many curves join none."""
    distances, budget = {}, max(s.first.budget for s in guests)
    for preset, series in mains.items():
        shared = [s for s in series if s.task in tasks(guests)]
        if budgets := [s.first.budget for s in shared if not s.first.is_timing]:
            distances[preset] = min(max(b / budget, budget / b) for b in budgets)
    nearest = [preset for preset in distances if distances[preset] == min(distances.values())]
    count = len(row_labels(guests))
    return [p for p in nearest if count <= FEW or count + len(row_labels(mains[p])) <= MAX_LINES]


def _by_budget(series: list[Series]) -> list[list[Series]]:
    """A crowd is split, longest first, so that a search does not bury the runs that it led to."""
    scored = [s for s in series if not s.first.is_timing]
    if len({s.label for s in scored}) <= MAX_LINES:
        return [series]
    budgets = sorted({s.first.budget for s in scored}, reverse=True)
    parts = [[s for s in scored if s.first.budget == budget] for budget in budgets]
    parts[0] += [s for s in series if s.first.is_timing]
    return parts


def _section(name: str, title: str, series: list[Series]) -> Section:
    series = relabelled(series)
    scored = [s for s in series if not s.first.is_timing]
    timed = [s for s in series if s.first.is_timing]
    return Section(name, title, scored, timed or [s for s in scored if s.first.config])
