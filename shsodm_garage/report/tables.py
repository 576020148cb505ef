"""The report's tables."""

import math

from shsodm_garage.report.formats import Table
from shsodm_garage.report.series import Series, method_order, task_order
from shsodm_garage.report.statistics import (
    Estimate,
    direction_cost,
    final_return,
    max_average_return,
)

# The paper's Table 2: mean and standard deviation over 5 seeds, at 10⁷ probes, on the -v2 tasks.
PUBLISHED = {
    "HalfCheetah-v4": {
        "shsodm": (2259, 217),
        "scrn": (1115, 230),
        "trpo": (1822, 214),
        "vpg": (1078, 319),
    },
    "Walker2d-v4": {
        "shsodm": (1630, 224),
        "scrn": (543, 164),
        "trpo": (1389, 265),
        "vpg": (1024, 448),
    },
    "Humanoid-v4": {"shsodm": (498, 20), "scrn": (484, 43), "trpo": (458, 20), "vpg": (495, 28)},
    "Hopper-v4": {"shsodm": (1856, 74), "scrn": (1473, 318), "trpo": (1752, 86), "vpg": (1779, 67)},
}
MISSING = "–"


def max_return_table(series: list[Series]) -> Table:
    """The paper's Table 2 for one preset, with methods as rows so that sweeps fit."""
    envs = sorted({s.config.env for s in series}, key=task_order)
    cells = {
        (
            s.label,
            s.config.env,
        ): f"{_spread(max_average_return(s))} (n={len(s.curves)}, {_probes(s.end)})"
        for s in series
    }
    ordered, rows = sorted(series, key=method_order), []
    for algo in dict.fromkeys(s.config.algo for s in ordered):
        for label in dict.fromkeys(s.label for s in ordered if s.config.algo == algo):
            rows.append([label, *(cells.get((label, env), MISSING) for env in envs)])
        published = [PUBLISHED.get(env, {}).get(algo) for env in envs]
        if any(published):
            theirs = [f"{p[0]} ± {p[1]} (n=5, 10M)" if p else MISSING for p in published]
            rows.append([f"{algo.upper()}, published (-v2)", *theirs])
    caption = "Max average return ± standard deviation (seeds, probes)"
    return Table(f"{caption}, preset {series[0].config.preset}.", ["Method", *envs], rows)


def interval_table(series: list[Series]) -> Table:
    header = ["Task", "Method", "n", "Probes", "Max average return", "Final return"]
    rows = [
        [s.config.env, s.label, len(s.curves), _probes(s.end)]
        + [interval_text(statistic(s)) for statistic in (max_average_return, final_return)]
        for s in series
    ]
    caption = "Means, with 95% bootstrap intervals over seeds"
    return Table(f"{caption}, preset {series[0].config.preset}.", header, rows)


def numbers_table(series: list[Series]) -> Table:
    """Everything in the two tables above, as numbers."""
    header = ["preset", "task", "method", "n", "seeds", "probes"]
    header += [f"{kind}_{field}" for kind in ("max", "final") for field in Estimate._fields]
    rows = []
    for s in series:
        seeds = " ".join(str(curve.config.seed) for curve in s.curves)
        published = PUBLISHED.get(s.config.env, {}).get(s.config.algo, (math.nan, math.nan))
        about = [s.config.preset, s.config.env, s.label, len(s.curves), seeds, s.end]
        rows.append([*about, *max_average_return(s), *final_return(s), *published])
    return Table("", [*header, "published_mean", "published_std"], rows)


def direction_table(series: list[Series]) -> Table:
    header = ["Task", "Method", "n", "Batch", "ms an update", "Hessian products an update"]
    rows = []
    for s in series:
        seconds, products = direction_cost(s)
        costs = [MISSING if math.isnan(x) else f"{x:.1f}" for x in (1000 * seconds, products)]
        rows.append([s.config.env, s.label, len(s.curves), s.config.batch_size, *costs])
    caption = "Cost of a policy update, line search included"
    return Table(f"{caption}, preset {series[0].config.preset}.", header, rows)


def _number(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 10 else f"{value:.2g}"


def _spread(estimate: Estimate) -> str:
    return _number(estimate.mean) + (
        "" if math.isnan(estimate.std) else f" ± {_number(estimate.std)}"
    )


def interval_text(estimate: Estimate) -> str:
    if math.isnan(estimate.low):
        return _number(estimate.mean)
    return f"{_number(estimate.mean)} ({_number(estimate.low)} to {_number(estimate.high)})"


def _probes(count: int) -> str:
    return f"{count / 1e6:.3g}M" if count >= 999_500 else f"{count / 1e3:.3g}k"
