"""Run folders and curves with chosen returns."""

from shsodm_garage.report.pooling import load_series
from shsodm_garage.settings.resolve import resolve
from shsodm_garage.store.folder import RunFolder


def write_run(path, returns, ends=None, log=None, **settings):
    """`log` holds more columns, each with one value for every epoch, or a list of them."""
    ends = ends or [100 * (i + 1) for i in range(len(returns))]
    path.mkdir(parents=True)
    defaults = {"env": "Hopper-v4", "preset": "paper", "steps": ends[-1]}
    RunFolder(path).write_config(resolve(**{**defaults, **settings}))
    more = {"Time/Direction": 0.5, **(log or {})}
    rows = [["TotalEnvSteps", "Evaluation/AverageReturn", *more]]
    columns = [x if isinstance(x, list) else [x] * len(ends) for x in more.values()]
    rows += zip(ends, returns, *columns, strict=True)
    (path / "progress.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


def write_file(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def summary(root, **options):
    """Each series as its label, seeds and steps."""
    return [(s.label, s.seeds, s.end) for s in load_series(root, **options)[0]]
