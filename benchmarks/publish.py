"""python -m benchmarks.publish: rewrite the docs' tables and learning curves from results/.

A table stands between `<!-- KIND NAME -->` and `<!-- end -->`. With the kind `benchmark`, NAME is a
file in results/benchmarks. With a kind from `SUMMARIES`, it is a folder of runs in results/, or
several joined by +. After it, `@1e6` cuts the runs to that many probes.
"""

import re
from pathlib import Path

import matplotlib

from benchmarks.ablation import ablation_table
from benchmarks.claims import claims_table
from benchmarks.record import ROOT, load_table, save_figure
from benchmarks.tuning import tuning_table
from shsodm_garage.report import figures, tables
from shsodm_garage.report.formats import to_markdown
from shsodm_garage.report.series import Series, load_series

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"<!-- ([a-z-]+) (\S+) -->\n.*?<!-- end -->", re.DOTALL)
SUMMARIES = {
    "max-return": tables.max_return_table,
    "intervals": tables.interval_table,
    "ablation": ablation_table,
    "claims": claims_table,
    "tuning": tuning_table,
}
CURVES = ("tuned", "paper")


def runs(name: str) -> list[Series]:
    folders, _, cut = name.partition("@")
    found = []
    for folder in folders.split("+"):
        series, left_out = load_series(ROOT / "results" / folder)
        if left_out:
            raise ValueError("\n".join(left_out))
        found += series
    if cut:
        return [Series([c.until(int(float(cut))) for c in s.curves], s.label) for s in found]
    return found


def refreshed(page: Path) -> str:
    def block(match: re.Match[str]) -> str:
        kind, name = match.groups()
        table = load_table(name) if kind == "benchmark" else SUMMARIES[kind](runs(name))
        return f"<!-- {kind} {name} -->\n{to_markdown(table)}\n<!-- end -->"

    return BLOCK.sub(block, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page), encoding="utf-8")
    with matplotlib.rc_context(figures.STYLE):
        for name in CURVES:
            save_figure(name, figures.learning_curves(runs(name)))
