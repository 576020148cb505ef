"""A method beside its controls: their returns, and the probes that it needs against each."""

import numpy as np

from shsodm_garage.report.comparisons import probe_ratio, stratified_bootstrap
from shsodm_garage.report.formats import Table
from shsodm_garage.report.series import Series, row_labels, tasks
from shsodm_garage.report.statistics import binned, final_return
from shsodm_garage.report.tables import MISSING, interval_text

BINS = 20


def controls_table(series: list[Series]) -> Table:
    """The first row is the method. Each ratio is over the tasks that its control has run."""
    if len(ends := {s.end for s in series}) > 1:
        raise ValueError(f"the runs differ in length: {sorted(ends)}")
    envs, labels, rows = tasks(series), row_labels(series), []
    by_label = {label: {s.config.env: s for s in series if s.label == label} for label in labels}
    for label, row in by_label.items():
        ratio = MISSING
        if label != labels[0]:
            ours, theirs = ([curves(by_label[k][env]) for env in row] for k in (labels[0], label))
            ratio = interval_text(stratified_bootstrap(probe_ratio, ours, theirs), "{:.2f}".format)
        rows.append([label, *(cell(row[env]) if env in row else MISSING for env in envs), ratio])
    caption = f"Final return at {ends.pop():,} probes, with 95% bootstrap intervals over seeds."
    return Table(caption, ["Policy step", *envs, "Probe ratio"], rows)


def cell(series: Series) -> str:
    return f"{interval_text(final_return(series))}, n={len(series.curves)}"


def curves(series: Series) -> np.ndarray:
    """(seeds, bins)."""
    edges = np.linspace(0, series.end, BINS + 1)
    return np.array([binned(curve, edges) for curve in series.curves])
