"""Where a benchmark's tables, curves and figures go."""

import json
import time
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from shsodm_garage.report.formats import Table, to_markdown
from shsodm_garage.runs import machine
from shsodm_garage.store.outputs import csv_lines

ROOT = Path(__file__).parents[1]
RECORDS = ROOT / "results" / "benchmarks"
FIGURES = ROOT / "docs" / "figures"
Epochs = Iterator[tuple[int, float]]  # Steps so far, and the latest episodes' mean return.


def save_table(name: str, table: Table) -> None:
    print(to_markdown(table), flush=True)
    RECORDS.mkdir(parents=True, exist_ok=True)
    record = {**table._asdict(), "machine": machine.describe()}
    text = json.dumps(record, indent=1, ensure_ascii=False) + "\n"
    (RECORDS / f"{name}.json").write_text(text, encoding="utf-8")


def load_table(name: str) -> Table:
    record = json.loads((RECORDS / f"{name}.json").read_text(encoding="utf-8"))
    return Table(*(record[field] for field in Table._fields))


def save_curve(epochs: Epochs, steps: float, path: Path) -> None:
    rows = []
    began = time.process_time()
    for done, mean_return in epochs:
        rows.append([done, f"{mean_return:.5g}", f"{time.process_time() - began:.1f}"])
        if done >= steps:
            break
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(csv_lines([["steps", "return", "cpu_seconds"], *rows]))


def save_figure(name: str, figure: Figure) -> None:
    FIGURES.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", metadata={"Software": None})
