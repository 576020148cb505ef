"""python -m benchmarks.publish: rewrite from results/ the docs' tables and learning curves, and the
package's range of the committed runs."""

import matplotlib

from benchmarks.publish.pages import CURVES, HEADLINE, PAGES, refreshed, runs
from benchmarks.publish.paper import committed_ranges
from benchmarks.publish.published import published_figure
from benchmarks.record import save_figure
from shsodm_garage.report import committed, figures

for page in PAGES:
    page.write_text(refreshed(page), encoding="utf-8")
committed.FILE.write_text(committed_ranges(runs("paper")), encoding="utf-8")
with matplotlib.rc_context(figures.STYLE):
    for name, rows in CURVES.items():
        save_figure(name, figures.learning_curves(runs(rows)))
    save_figure("headline", published_figure(runs(HEADLINE)))
