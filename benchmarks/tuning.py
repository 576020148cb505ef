"""A table of tuning runs, each named by how it departs from today's preset."""

from shsodm_garage.report.formats import Table
from shsodm_garage.report.series import Series
from shsodm_garage.report.tables import interval_table
from shsodm_garage.settings.config import Config
from shsodm_garage.settings.resolve import resolve


def tuning_table(everything: list[Series]) -> Table:
    def order(series: Series) -> tuple[int, int, int]:
        key = series.config.env, series.config.algo
        return groups.index(key), -series.end, len(series.label)

    groups = [(series.config.env, series.config.algo) for series in everything]
    named = [Series(series.curves, _label(series.config)) for series in everything]
    return interval_table(sorted(named, key=order))


def _label(config: Config) -> str:
    preset = resolve(env=config.env, algo=config.algo, preset=config.preset, seed=config.seed)
    changed = config.changed_from(preset.learning_settings())
    changes = ", ".join(f"{key}={getattr(config, key)}" for key in changed)
    return f"{config.algo.upper()}, {changes or 'the preset'}"
