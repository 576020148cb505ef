"""python -m benchmarks.publish: rewrite the docs' tables and learning curves from results/."""

import matplotlib

from benchmarks.publish.pages import CURVES, PAGES, critic_figure, refreshed, runs
from benchmarks.record import save_figure
from shsodm_garage.report import figures

for page in PAGES:
    page.write_text(refreshed(page), encoding="utf-8")
with matplotlib.rc_context(figures.STYLE):
    for name, rows in CURVES.items():
        save_figure(name, figures.learning_curves(runs(rows)))
    save_figure("critic", critic_figure())
