"""Where a benchmark's tables and figures go."""

import json
from pathlib import Path

from matplotlib.figure import Figure

from shsodm_garage.report.formats import Table, to_markdown
from shsodm_garage.runs import machine

ROOT = Path(__file__).parents[1]
RECORDS, FIGURES = ROOT / "results" / "benchmarks", ROOT / "docs" / "figures"


def save_table(name: str, table: Table) -> None:
    print(to_markdown(table), flush=True)
    RECORDS.mkdir(parents=True, exist_ok=True)
    record = {**table._asdict(), "machine": machine.describe()}
    text = json.dumps(record, indent=1, ensure_ascii=False) + "\n"
    (RECORDS / f"{name}.json").write_text(text, encoding="utf-8")


def load_table(name: str) -> Table:
    record = json.loads((RECORDS / f"{name}.json").read_text(encoding="utf-8"))
    return Table(*(record[field] for field in Table._fields))


def save_figure(name: str, figure: Figure) -> None:
    FIGURES.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", metadata={"Software": None})
