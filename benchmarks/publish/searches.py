"""A table of tuning runs, each named by how it departs from today's preset."""

from shsodm_garage.report.formats import Table
from shsodm_garage.report.labels import departures
from shsodm_garage.report.series import Series
from shsodm_garage.report.tables import interval_table


def tuning_table(everything: list[Series]) -> Table:
    def order(series: Series) -> tuple[int, int, int]:
        key = series.task, series.first.method
        return groups.index(key), -series.end, len(series.label)

    groups = [(series.task, series.first.method) for series in everything]
    named = [Series(s.curves, _label(s)) for s in everything]
    return interval_table(sorted(named, key=order))


def _label(series: Series) -> str:
    if not series.first.config:  # Named by its folder.
        return series.label
    config = series.first.config
    changes = ", ".join(f"{key}={getattr(config, key)}" for key in departures(series.first))
    return f"{config.algo.upper()}, {changes or 'the preset'}"
