"""Write a report's files, and one self-contained page that holds them all."""

import base64
import html
import re
from collections.abc import Iterator
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from shsodm_garage.report import figures, tables
from shsodm_garage.report.formats import markdown_text, to_csv, to_html, to_latex, to_markdown
from shsodm_garage.report.series import Series, load_series
from shsodm_garage.store.folder import safe_name

HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>shsodm report</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; margin: 1.5em 0; font-variant-numeric: tabular-nums }
caption { text-align: left; padding-bottom: .4em; color: #444 }
th, td { padding: .25em 1.2em .25em 0; text-align: left; border-bottom: 1px solid #ddd }
img { max-width: 100%; max-height: 46em }
</style>
<h1>shsodm report</h1>
<p>The max average return is the highest point of the training return averaged over seeds. The
final return is the mean over the last tenth of the probes. Curves show the mean and one standard
deviation. With fewer than five seeds, a bootstrap interval is too narrow to trust.</p>"""
FIGURE_FILE = re.compile(r"(curves|ppo|direction-time)-.+\.(png|pdf)")


def write_report(root: Path, out: Path) -> str:
    """Report on the runs under `root` into the folder `out`; return the main tables as text."""
    everything, notes = load_series(root)
    out.mkdir(parents=True, exist_ok=True)
    for file in out.iterdir():  # An earlier report's figures may show runs that are gone.
        if FIGURE_FILE.fullmatch(file.name):
            file.unlink()
    page, results, costs = [HEAD], [], []
    for preset in dict.fromkeys(s.config.preset for s in everything):
        series = [s for s in everything if s.config.preset == preset]
        scored = [s for s in series if s.config.purpose == "returns"]
        timed = [s for s in series if s.config.purpose == "timing"] or scored
        ours = [tables.max_return_table(scored), tables.interval_table(scored)] if scored else []
        results += ours
        costs.append(tables.direction_table(timed))
        page += [f"<h2>Preset {html.escape(preset)}</h2>", *map(to_html, ours)]
        with matplotlib.rc_context(figures.STYLE | {"text.parse_math": False}):  # A $ is a $.
            for name, figure in _figures(scored, timed):
                page.append(_save(figure, out, f"{name}-{safe_name(preset)}"))
        page.append(to_html(costs[-1]))

    scored = [s for s in everything if s.config.purpose == "returns"]
    markdown = "\n".join([*map(to_markdown, results), *(f"- {markdown_text(n)}" for n in notes)])
    files = {
        "table.md": markdown,
        "table.csv": to_csv(tables.numbers_table(scored)),
        "table.tex": "\n".join(map(to_latex, results)),
        "direction-time.md": "\n".join(map(to_markdown, costs)),
        "index.html": "\n".join([*page, *(f"<p>{html.escape(n)}</p>" for n in notes), "</html>\n"]),
    }
    for name, text in files.items():
        (out / name).write_text(text, encoding="utf-8")
    return markdown


def _figures(scored: list[Series], timed: list[Series]) -> Iterator[tuple[str, Figure]]:
    ppo = [s for s in scored if s.config.algo == "ppo"]
    others = [s for s in scored if s.config.algo != "ppo"]
    if scored:
        ppo_is_swept = len({s.label for s in ppo}) > 1
        yield "curves", figures.learning_curves(others if ppo_is_swept and others else scored)
    if ppo and others:
        yield "ppo", figures.ppo_comparison(scored)
    yield "direction-time", figures.direction_bars(timed)


def _save(figure: Figure, out: Path, name: str) -> str:
    """Write the PDF and the PNG, and return the PNG as an HTML element."""
    figure.savefig(out / f"{name}.pdf", metadata={"CreationDate": None})
    figure.savefig(out / f"{name}.png", metadata={"Software": None})
    data = base64.b64encode((out / f"{name}.png").read_bytes()).decode()
    return f'<p><img alt="{html.escape(name)}" src="data:image/png;base64,{data}"></p>'
