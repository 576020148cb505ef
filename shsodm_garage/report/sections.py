"""Which series share a table and a figure."""

from typing import NamedTuple

from shsodm_garage.report.data.curve import grouped
from shsodm_garage.report.labels import setting_text
from shsodm_garage.report.series import Series, relabelled, row_labels, tasks

MAX_LINES = 9  # What one figure can keep apart.
FEW = 3  # So few curves from other libraries join even a full figure.


class Section(NamedTuple):
    """Series that are shown together."""

    name: str  # For its files.
    title: str
    series: list[Series]
    is_main: bool = False  # Whether the paper's figures belong beside it.


def sections(everything: list[Series]) -> list[Section]:
    """The rows that the user chose, or else each preset with other libraries' curves beside it."""
    if everything[0].first.row:
        return [Section("rows", "Chosen rows", relabelled(everything), is_main=True)]
    ours = grouped((s for s in everything if s.first.config), lambda s: s.first.group)
    theirs = grouped((s for s in everything if not s.first.config), lambda s: s.first.group)
    mains, rest = [], []
    for preset, series in ours.items():
        longest, *shorter = _by_budget(series)
        mains.append(Section(preset, f"Preset {preset}", longest, is_main=True))
        for part in shorter:
            budget = setting_text("steps", part[0].first.budget)
            rest.append(Section(f"{preset}-{budget}", f"Preset {preset}, {budget} steps", part))
    for group, hosts in {group: _hosts(theirs[group], mains) for group in theirs}.items():
        for host in hosts:
            host.series.extend(theirs[group])
        if not hosts:
            name = f"{group}-csv" if group in ours else group
            rest.append(Section(name, f"Other libraries: {group}", theirs[group]))
    return [section._replace(series=relabelled(section.series)) for section in mains + rest]


def _hosts(guests: list[Series], mains: list[Section]) -> list[Section]:
    """The presets with these tasks and the nearest budget. A search's many curves join none."""
    budget, count = max(s.first.budget for s in guests), len(row_labels(guests))
    ratios = [
        (max(s.first.budget / budget, budget / s.first.budget), main.name)
        for main in mains
        for s in main.series
        if s.task in tasks(guests) and not s.first.is_timing
    ]
    nearest = [main for main in mains if ratios and (min(ratios)[0], main.name) in ratios]
    return [x for x in nearest if count <= max(FEW, MAX_LINES - len(row_labels(x.series)))]


def _by_budget(series: list[Series]) -> list[list[Series]]:
    """A crowd is split, longest first, so that a search does not bury the runs that it led to."""
    scored = [s for s in series if not s.first.is_timing]
    if len({s.label for s in scored}) <= MAX_LINES:
        return [series]
    longest = max(s.first.budget for s in scored)
    parts = grouped(series, lambda s: longest if s.first.is_timing else s.first.budget)
    return [parts[budget] for budget in sorted(parts, reverse=True)]
