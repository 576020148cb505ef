"""Make a report's files, and one self-contained page that holds them all."""

import hashlib
import io
import os
import re
import warnings
from base64 import b64encode
from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2
import matplotlib

from shsodm_garage.errors import UserError, unknown
from shsodm_garage.report import figures, tables
from shsodm_garage.report.formats import markdown_text, to_csv, to_latex, to_markdown
from shsodm_garage.report.pooling import PUBLISHED_ROWS, load_series
from shsodm_garage.report.sections import Picture, Section, by_section
from shsodm_garage.report.series import common_clock, having, tasks
from shsodm_garage.store.folder import write_atomically

TEMPLATE = Path(__file__).with_name("page.html")
RECORD = ".report.sha256"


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
        y: The "training" or the "deterministic" return, or any column of progress.csv.
        rows: The rows to show, in order, each as "METHOD KEY=VALUE … as NAME".
        envs: The tasks to show.
        budget: The steps to cut every run to, or "shortest".
        reach: The returns to count the steps to, each as RETURN or "TASK=RETURN".
        curves: Other libraries' runs, each as a task, a name, and a file or a folder for each seed.
    """
    if x not in ("steps", "time"):
        raise unknown("axis", x, ("steps", "time"))
    found, left_out = load_series(root, y=y, rows=rows, envs=envs, budget=budget, curves=curves)
    if x == "time" and not having(found, common_clock(found)):
        raise UserError("--x time needs the column Time/Epoch, which none of these runs has")
    levels = _levels(reach, tasks(found))
    published = not rows or PUBLISHED_ROWS in rows
    with matplotlib.rc_context(figures.STYLE | {"text.parse_math": False}):  # A $ is a $.
        parts = [Section(*each, x, levels, published) for each in by_section(found).items()]
        files = {
            f"{picture.name}.{kind}": _rendered(picture, kind)
            for part in parts
            for picture in part.pictures
            for kind in ("pdf", "png")
        }
    cut = "" if budget is None else f", once cut to the budget ({budget})"
    summary = [
        f"Runs are pooled only if they differ in nothing but the seed{cut}: "
        f"{sum(len(s.curves) for s in found)} in {len(found)} series here, which runs.md lists.",
        *left_out,
    ]
    markdown = []
    for part in parts:
        markdown += [f"## {markdown_text(part.title)}\n"] if len(parts) > 1 else []
        markdown += [*map(to_markdown, part.tables), _bullets(part.notes)]
    scored = {id(s.curves): s for part in parts for s in part.scored}  # Some are in several.
    page = jinja2.Template(TEMPLATE.read_text("utf-8"), autoescape=True, trim_blocks=True)
    texts = {
        "index.html": [page.render(sections=parts, summary=summary, files=files, base64=b64encode)],
        "table.md": [*markdown, _bullets(summary)],
        "table.tex": [to_latex(table) for part in parts for table in part.tables],
        "table.csv": [to_csv(tables.numbers_table(list(scored.values())))],
        "runs.md": [to_markdown(part.runs) for part in parts],
        "direction-time.md": [to_markdown(part.costs) for part in parts if part.costs.rows],
    }
    for name, pieces in texts.items():
        files[name] = "\n".join(filter(None, pieces)).encode(errors="replace")
    replace_report(Path(out), files)
    return files["table.md"].decode()


def _levels(levels: Sequence[str | float], tasks: Sequence[str]) -> dict[str, float]:
    """The return to reach on each task, from `RETURN` for them all and `TASK=RETURN` for one."""
    found: dict[str, float] = {}
    for text in sorted(map(str, levels), key=lambda text: "=" in text):
        task, _, number = text.rpartition("=")
        if task and task not in tasks:
            raise unknown("task", task, tasks)
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?", number.strip()):
            raise UserError(f"--reach takes RETURN or TASK=RETURN, not {text!r}")
        found |= dict.fromkeys([task] if task else tasks, float(number))
    return found


def _bullets(notes: list[str]) -> str:
    return "".join(f"- {markdown_text(note)}\n" for note in notes)


def _rendered(picture: Picture, kind: str) -> bytes:
    omitted = "CreationDate" if kind == "pdf" else "Software"  # Equal runs give equal files.
    with warnings.catch_warnings(action="ignore"):  # A note tells of missing characters.
        picture.figure.savefig(content := io.BytesIO(), format=kind, metadata={omitted: None})
    return content.getvalue()


def replace_report(out: Path, files: Mapping[str, bytes]) -> None:
    """Write `files` in place of the last report's. Raises UserError first if one is in the way."""
    if out.is_file():
        raise UserError(f"{out} is a file, not a folder")
    out.mkdir(parents=True, exist_ok=True)
    record = out / RECORD
    lines = record.read_text("utf-8", "replace").splitlines() if record.exists() else []
    listed = {line.partition("  ")[2] for line in lines}.intersection(os.listdir(out))
    ours = {name for name in listed if _checksum(name, (out / name).read_bytes()) in lines}
    # The file system is asked, since some take Table.tex for table.tex.
    if foreign := sorted(name for name in files.keys() - ours if os.path.lexists(out / name)):
        raise UserError(
            f"{out} holds files that no report wrote, or that were edited since: "
            f"{', '.join(foreign)}. Move them, or choose another --out"
        )
    new = [*map(_checksum, files, files.values())]
    write_atomically(record, "\n".join(lines + new).encode())  # Either may outlast a crash.
    for name in ours - files.keys():  # An earlier figure may show runs that are gone.
        (out / name).unlink()
    for name, content in files.items():
        write_atomically(out / name, content)
    write_atomically(record, "\n".join(new).encode())


def _checksum(name: str, content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()}  {name}"
