"""Make a report's files, and one self-contained page that holds them all."""

import base64
import html
import io
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import matplotlib

from shsodm_garage.errors import UserError, unknown
from shsodm_garage.report import figures, tables
from shsodm_garage.report.contents import Contents, Picture
from shsodm_garage.report.formats import markdown_text, to_csv, to_html, to_latex, to_markdown
from shsodm_garage.report.output import replace_report
from shsodm_garage.report.pooling import load_series
from shsodm_garage.report.sections import sections
from shsodm_garage.report.selection import PUBLISHED_ROWS, parse_levels
from shsodm_garage.report.series import Series, common_clock, tasks, with_clock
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
<p>The max average return is the highest point of the return averaged over seeds. The final return
is the mean over the last tenth of the environment steps.</p>"""


def write_report(
    root: Path | Sequence[Path],
    out: Path,
    *,
    x: str = "steps",
    y: str = "training",
    rows: Sequence[str] = (),
    envs: Sequence[str] = (),
    budget: str | float | None = None,
    reach: Sequence[str | float] = (),
    curves: Sequence[Sequence[str | Path]] = (),
) -> str:
    """Report on the runs under `root`, and return the main tables as Markdown.

    Args:
        root: One folder or several. A file of another library's may stand for one.
        out: The folder to write to. Only an earlier report's own files are replaced there.
        x: The curves' axis, "steps" or "time".
        y: The return to show, "training" or "deterministic".
        rows: The rows to show, in order, each as "METHOD KEY=VALUE … as NAME".
        envs: The tasks to show.
        budget: The steps to cut every run to, or "shortest".
        reach: The returns to count the steps to, each as RETURN or "TASK=RETURN".
        curves: Other libraries' runs, each as a task, a name, and files or folders.
    """
    if x not in ("steps", "time"):
        raise unknown("axis", x, ("steps", "time"))
    found, left_out = load_series(root, y=y, rows=rows, envs=envs, budget=budget, curves=curves)
    levels, parts = parse_levels(reach, tasks(found)), sections(found)
    if x == "time" and not with_clock(found, common_clock(found)):
        raise UserError("--x time needs the column Time/Epoch, which none of these runs has")

    summary = [_pooling(found, budget), *left_out]
    links = [f'<a href="#s{i}">{html.escape(part.title)}</a>' for i, part in enumerate(parts)]
    page = [HEAD, _list(summary), f"<nav>{' · '.join(links)}</nav>" if len(parts) > 1 else ""]
    texts: dict[str, list[str]] = defaultdict(list, {"table.tex": [], "direction-time.md": []})
    files: dict[str, bytes] = {}
    for i, section in enumerate(parts):
        contents = Contents(section, x, levels)
        results = list(contents.tables(published=not rows or PUBLISHED_ROWS in rows))
        notes, name = list(contents.notes()), safe_name(section.name)
        with matplotlib.rc_context(figures.STYLE | {"text.parse_math": False}):  # A $ is a $.
            images = [_render(picture, name, files, notes) for picture in contents.pictures()]
        shown = [*map(to_html, results[:1]), *images[:1], *map(to_html, results[1:]), *images[1:]]
        page += [f'<h2 id="s{i}">{html.escape(section.title)}</h2>', *shown, _list(notes)]
        pooled = section.scored + [s for s in section.timed if s.first.is_timing]
        for file_name, title, table in [
            ("direction-time.md", "Costs as a table", tables.direction_table(section.timed)),
            ("runs.md", "The runs in each row", tables.runs_table(pooled)),
        ]:
            if table.rows:
                texts[file_name].append(to_markdown(table))
                page.append(f"<details><summary>{title}</summary>{to_html(table)}</details>")
        heading = [f"## {markdown_text(section.title)}\n"] if len(parts) > 1 else []
        texts["table.md"] += [*heading, *map(to_markdown, results), _bullets(notes)]
        texts["table.tex"] += map(to_latex, results)

    scored = {id(s.curves): s for section in parts for s in section.scored}
    texts["table.csv"] = [to_csv(tables.numbers_table(list(scored.values())))]
    texts["table.md"].append(_bullets(summary))
    texts["index.html"] = [*page, "</html>\n"]
    for name, pieces in texts.items():
        files[name] = "\n".join(filter(None, pieces)).encode(errors="replace")
    replace_report(Path(out), files)
    return files["table.md"].decode()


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


def _render(picture: Picture, section: str, files: dict[str, bytes], notes: list[str]) -> str:
    """Add the PDF and the PNG to `files`, and return the PNG as an HTML element."""
    name, figure = f"{picture.kind}-{section}", picture.figure
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for kind, omitted in (("pdf", "CreationDate"), ("png", "Software")):
            figure.savefig(content := io.BytesIO(), format=kind, metadata={omitted: None})
            files[f"{name}.{kind}"] = content.getvalue()
    if any("missing from" in str(warning.message) for warning in caught):
        notes.append(f"The font of {name}.png lacks some characters: rename the row with --rows.")
    if not picture.caption:
        return ""
    data = base64.b64encode(files[f"{name}.png"]).decode()
    caption, width = html.escape(picture.caption), round(110 * figure.get_figwidth())
    image = f'<img alt="{html.escape(name)}" width="{width}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}<figcaption>{caption} ({html.escape(name)}.pdf)</figcaption></figure>"
