import re
import shutil
import subprocess

import pytest

from shsodm_garage.report.formats import Table
from shsodm_garage.report.latex import can_print, escape, to_latex

TASKS = ["HalfCheetah-v4", "Walker2d-v4", "Humanoid-v4", "Hopper-v4"]
LABELS = [
    "SHSODM (hessian=trajectory)",
    "Ŝchrödinger δ≤10⁻³ 方法 ą😀",
    "*[x]_" + "W" * 60,
    "-- `!`",
]


def wide(tasks):
    rows = [[label, *["-2852 ± 1558 (n=10, 10M)"] * len(tasks)] for label in LABELS]
    return Table("100% & more", ["Method", *tasks], rows)


LONG = Table(
    "Long.",
    ["Task", "Method", "n", "Steps", "Max average return", "Final return"],
    [
        [t, x, 3, "10M", *[f"{i} (10722 to 14298)"] * 2]
        for t in TASKS
        for i, x in enumerate(LABELS * 6)
    ],
)


def test_text_becomes_ascii():
    assert escape("é δ² -1 a-1 --x 方") == (
        r"\'e \ensuremath{\delta}{\texttwosuperior} \ensuremath{-}1 a-1 {-}-x {[}U+65B9]"
    )
    assert to_latex(wide(TASKS)).isascii()


def test_a_table_is_split_only_when_it_must_be_and_loses_no_cell():
    assert to_latex(wide(TASKS)).count(r"\begin{table}") == 1
    text = to_latex(wide([f"LongTaskName{i}-v0" for i in range(11)]))
    assert text.count(r"\begin{table}") > 1
    assert text.count("2852") == 11 * len(LABELS)
    assert to_latex(LONG).count("14298") == 2 * len(LONG.rows)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_tables_compile_and_fit_the_page(tmp_path):
    tables = [wide(TASKS), wide(TASKS * 3), wide(["W" * 50]), LONG]
    body = "\n".join(map(to_latex, tables))
    body += "\n\n".join(escape(c) for c in map(chr, range(0x2300)) if can_print(c))
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert re.findall("Overfull.*|Float too large.*", done.stdout) == []
