"""Write a report's files, and one self-contained page that holds them all."""

import base64
import html
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import matplotlib

from shsodm_garage.errors import UserError, unknown
from shsodm_garage.report import figures, tables
from shsodm_garage.report.contents import Contents, Picture
from shsodm_garage.report.formats import (
    Table,
    markdown_text,
    to_csv,
    to_html,
    to_latex,
    to_markdown,
)
from shsodm_garage.report.looks import Look, looks
from shsodm_garage.report.sections import sections
from shsodm_garage.report.selection import PUBLISHED_ROWS, parse_levels
from shsodm_garage.report.series import Series, load_series, tasks
from shsodm_garage.report.statistics import common_clock, with_clock
from shsodm_garage.store.folder import safe_name

HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>shsodm report</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 66em; margin: 2em auto; padding: 0 1em;
  color: #111; background: white; overflow-wrap: break-word }
h2 { margin-top: 2em; border-bottom: 2px solid #111 }
figure { margin: 2em 0 }
figure > div { overflow-x: auto }
figcaption { margin: .4em 0; color: #444 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .25em 1.2em .25em 0; text-align: left; border-bottom: 1px solid #ddd;
  vertical-align: top }
@media (max-width: 40em) { table { font-size: 12px } th, td { padding-right: .7em } }
td span, th span, nav a { white-space: nowrap }
img { max-width: 100%; height: auto }
summary { cursor: pointer; margin: .5em 0 }
</style>
<h1>shsodm report</h1>
<p>A probe is one environment step. The max average return is the highest point of the training
return averaged over seeds. The final return is the mean over the last tenth of the probes.</p>"""
FIGURE_FILE = re.compile(r"(curves|ppo|across-tasks|direction-time)-.+\.(png|pdf)")


def write_report(
    root: Path | Sequence[Path],
    out: Path,
    *,
    x: str = "steps",
    rows: Sequence[str] = (),
    envs: Sequence[str] = (),
    budget: str | float | None = None,
    reach: Sequence[str | float] = (),
    curves: Sequence[Sequence[str | Path]] = (),
) -> str:
    """Report on the runs under `root` into the folder `out`; return the main tables as text.

    `root` is one path or several. The keywords are the flags that docs/report.md describes.
    """
    if x not in ("steps", "time"):
        raise unknown("axis", x, ("steps", "time"))
    everything, left_out = load_series(root, rows=rows, envs=envs, budget=budget, curves=curves)
    levels, parts, out = parse_levels(reach, tasks(everything)), sections(everything), Path(out)
    if x == "time" and not with_clock(everything, common_clock(everything)):
        raise UserError("--x time needs the column Time/Epoch, which none of these runs has")
    out.mkdir(parents=True, exist_ok=True)
    for file in out.iterdir():  # An earlier report's figures may show runs that are gone.
        if FIGURE_FILE.fullmatch(file.name):
            file.unlink()

    summary = [_pooling(everything, budget), *left_out]
    links = [f'<a href="#s{i}">{html.escape(part.title)}</a>' for i, part in enumerate(parts)]
    page = [HEAD, _list(summary), f"<nav>{' · '.join(links)}</nav>" if len(parts) > 1 else ""]
    files: dict[str, list[str]] = defaultdict(list, {"table.tex": [], "direction-time.md": []})
    styles: dict[str, Look] = {}
    for i, section in enumerate(parts):
        contents = Contents(section, x, levels)
        results = list(contents.tables(published=not rows or PUBLISHED_ROWS in rows))
        notes, name = list(contents.notes()), safe_name(section.name)
        styles |= looks(section.timed, styles) | looks(section.scored, styles)
        with matplotlib.rc_context(figures.STYLE | {"text.parse_math": False}):  # A $ is a $.
            pictures = [_save(picture, out, name, notes) for picture in contents.pictures(styles)]
        shown = [*map(_table, results[:1]), *pictures[:1], *map(_table, results[1:]), *pictures[1:]]
        page += [f'<h2 id="s{i}">{html.escape(section.title)}</h2>', *shown, _list(notes)]
        pooled = section.scored + [s for s in section.timed if s.config.purpose == "timing"]
        for file_name, title, table in [
            ("direction-time.md", "Costs as a table", tables.direction_table(section.timed)),
            ("runs.md", "The runs in each row", tables.runs_table(pooled)),
        ]:
            if table.rows:
                files[file_name].append(to_markdown(table))
                page.append(f"<details><summary>{title}</summary>{_table(table)}</details>")
        heading = [f"## {markdown_text(section.title)}\n"] if len(parts) > 1 else []
        files["table.md"] += [*heading, *map(to_markdown, results), _bullets(notes)]
        files["table.tex"] += map(to_latex, results)

    scored = {id(s.curves): s for section in parts for s in section.scored}
    files["table.csv"] = [to_csv(tables.numbers_table(list(scored.values())))]
    files["table.md"].append(_bullets(summary))
    files["index.html"] = [*page, "</html>\n"]
    for name, pieces in files.items():
        (out / name).write_text("\n".join(filter(None, pieces)), "utf-8", errors="replace")
    return "\n".join(filter(None, files["table.md"]))


def _pooling(everything: list[Series], budget: str | float | None) -> str:
    runs = sum(len(series.curves) for series in everything)
    rule = "Runs are pooled only if they differ in nothing but the seed"
    if budget is not None:
        rule += f", once cut to the budget ({budget})"
    return f"{rule}: {runs} in {len(everything)} series here, which runs.md lists."


def _bullets(notes: list[str]) -> str:
    return "".join(f"- {markdown_text(note)}\n" for note in notes)


def _list(notes: list[str]) -> str:
    items = "".join(f"<li>{html.escape(note)}</li>\n" for note in notes)
    return f"<ul>\n{items}</ul>" if notes else ""


def _table(table: Table) -> str:
    """The caption stands outside the box that scrolls on a narrow screen."""
    caption, body = html.escape(table.caption), to_html(table._replace(caption=""))
    return f"<figure><figcaption>{caption}</figcaption><div>{body}</div></figure>"


def _save(picture: Picture, out: Path, section: str, notes: list[str]) -> str:
    """Write the PDF and the PNG, and return the PNG as an HTML element."""
    name, figure = f"{picture.kind}-{section}", picture.figure
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(out / f"{name}.pdf", metadata={"CreationDate": None})
        figure.savefig(out / f"{name}.png", metadata={"Software": None})
    if any("missing from" in str(warning.message) for warning in caught):
        notes.append(f"The font of {name}.png lacks some characters: rename the row with --rows.")
    if not picture.caption:
        return ""
    data = base64.b64encode((out / f"{name}.png").read_bytes()).decode()
    caption, width = html.escape(picture.caption), round(110 * figure.get_figwidth())
    image = f'<img alt="{html.escape(name)}" width="{width}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}<figcaption>{caption} ({html.escape(name)}.pdf)</figcaption></figure>"
