import re
import shutil
import subprocess

import pytest

from shsodm_garage.report.formats import PRINTABLE, Table, latex_text, to_latex, to_markdown

TASKS = ["HalfCheetah-v4", "Walker2d-v4", "Humanoid-v4", "Hopper-v4"]
LABELS = ["SHSODM (hessian=zero)", "Ŝchrödinger δ≤10⁻³ 方法 ą😀", "*[x]_" + "W" * 60, "-- `!`"]


def table(tasks, copies=1):
    rows = [[label, *["-2852 ± 1558 (n=10, 10M)"] * len(tasks)] for label in LABELS * copies]
    return Table("100% & more", ["Method", *tasks], rows)


def test_text_becomes_ascii():
    assert latex_text("é δ² -1 a-1 --x 方") == (
        r"\'e \ensuremath{\delta}{\texttwosuperior} \ensuremath{-}1 a-1 {-}-x {[}U+65B9]"
    )
    assert to_latex(table(TASKS)).isascii()


def test_a_cell_is_not_read_as_a_number():
    cells = Table("", ["a", "b"], [["1e5", "0.10"], ["007", "2"]])
    assert re.findall(r"\d[\d.e]*", to_markdown(cells)) == ["1e5", "0.10", "007", "2"]
    assert re.search(r"1e5 +& 0\.10 +\\\\", to_latex(cells))


def test_a_long_table_goes_on_in_another_and_loses_no_cell():
    assert to_latex(table(TASKS * 3)).count(r"\begin{table}") == 1
    text = to_latex(table(TASKS, 20))
    assert (text.count(r"\begin{table}"), text.count("Continued")) == (3, 2)
    assert text.count("2852") == 4 * 80


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_tables_compile_and_fit_the_page(tmp_path):
    short = Table("Narrow. " * 30, ["n"], [["(1)"]] * 80)
    body = "\n".join(map(to_latex, [table(TASKS), table(TASKS * 3), table(TASKS, 20), short]))
    body += "\n\n".join(latex_text(c) for c in map(chr, range(0x2300)) if PRINTABLE.match(c))
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{graphicx}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert re.findall("Overfull.*|Float too large.*", done.stdout) == []
