import csv
import re

import pytest

from shsodm_garage.errors import UserError
from shsodm_garage.store.progress import read_progress

CLEAN = """\
TotalEnvSteps,Evaluation/AverageReturn,Evaluation/Iteration,Step/KL,Task/Laps,Time/Update
9000,-13.641,0,3.5e-05,2,0.25
18000,1234.5,1,nan,3,1.0
27000,7.0,2,0.0,5,1.5e-05
"""
ROWS = list(csv.DictReader(CLEAN.splitlines()))
HEADER, *BODY = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


def each_cell(change, separator=","):
    return each_line(lambda line: separator.join(map(change, line.split(","))))


def read(tmp_path, content):
    path = tmp_path / "progress.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_progress(path)


SAME = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"separator {s!r}": CLEAN.replace(",", s) for s in (";", "\t", "|", ", ", "   ")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    "as written": CLEAN,
    "no last newline": CLEAN.rstrip(),
    "decimal commas": GERMAN,
    "decimal commas in quotes": each_cell(lambda cell: f'"{cell.replace(".", ",")}"'),
    "thousands with points": GERMAN.replace("000;", ".000;").replace("1234", "1.234"),
    "thousands with commas": CLEAN.replace("18000,1234.5", '"18,000","1,234.5"'),
    "thousands in a code page": ("Données\n" + GERMAN.replace("1234", "1\xa0234")).encode("cp1252"),
    "a spreadsheet's numbers": CLEAN.replace("7.0", "7").replace("3.5e-05", "3.50E-05"),
    "counts as reals": CLEAN.replace("9000", "9.0E+03").replace("27000", "27000.0"),
    "typographic minus": CLEAN.replace("-13", "−13"),
    "nan left empty": CLEAN.replace("nan", ""),
    "names respelled": CLEAN.replace("TotalEnvSteps", " total env steps").replace("KL", "kl"),
    "title and units": f'sep=,\n"Run 3, seed 0",\n\n{HEADER}\nsteps,,,nats,,s\n' + "\n".join(BODY),
    "empty rows": CLEAN + ",,,,,\n  \n",
    "empty last column": each_line(lambda line: line + ",").rstrip(),
    "index column": "".join(f"{i or ''},{line}\n" for i, line in enumerate([HEADER, *BODY])),
    "remarks": f'{HEADER},Notes\n{BODY[0]},"slow,\nvery"\n{BODY[1]}\n{BODY[2]}',
    "remarks first": f"Notes,{HEADER}\n,{BODY[0]}\nmax,{BODY[1]}\n,{BODY[2]}\n",
    "columns reversed": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "rows sorted by return": "\n".join([HEADER, BODY[1], BODY[2], BODY[0]]),
    "whole lines in quotes": each_line(lambda line: f'"{line}"'),
    "zeros after a power cut": CLEAN + "\0" * 50,
    "half a row, saved again": GERMAN + "36000;12;;;;\n",
}


@pytest.mark.parametrize("form", SAME)
def test_a_resaved_file_reads_as_the_clean_one(tmp_path, form):
    rows = read(tmp_path, SAME[form])
    assert rows == ROWS
    assert list(rows[0]) == HEADER.split(",")


def test_a_crash_at_any_byte_gives_only_true_rows(tmp_path):
    """Only the last cell, a clock reading, can be cut and still look whole."""
    for size in range(len(CLEAN)):
        text = CLEAN[:size]
        rows, last = read(tmp_path, text), text.rpartition("\n")[2].split(",")
        looks_whole = len(last) == 6 and re.fullmatch(r"\d\.?\d*(e-\d+)?", last[-1])
        assert len(rows) == max(text.count("\n") - 1, 0) + bool(looks_whole), text
        for row, true in zip(rows, ROWS, strict=False):
            assert list(row.values())[:-1] == list(true.values())[:-1]


REFUSED = {
    "no header that names TotalEnvSteps": "\n".join(BODY),
    "line 3: Evaluation/AverageReturn '#REF!' is not a number": CLEAN.replace("1234.5", "#REF!"),
    "line 4: Evaluation/AverageReturn 'about 7' is not": CLEAN.replace("7.0", "about 7").rstrip(),
    "line 2: Evaluation/AverageReturn '(13.641)'": CLEAN.replace("-13.641", "(13.641)"),
    "line 5: TotalEnvSteps 'Total' is not a number": CLEAN + "Total,1227.9,3,0,10,1.25\n",
    "line 2: TotalEnvSteps cannot be nan": CLEAN.replace("9000", ""),
    "line 2: 9 cells under 6 names": CLEAN.replace(".", ","),
    "line 3: 5 cells under 6 names": CLEAN.replace("nan,", ""),
    "line 3: a quote is out of place": CLEAN.replace("nan", '"nan'),
    "line 5: TotalEnvSteps does not rise": CLEAN + "9100,1.0,0,0.0,1,1.0\n",
    "may be 1.234 or 1234": "TotalEnvSteps;Evaluation/AverageReturn\n100;1.234\n",
    "lost its decimal point": GERMAN.replace("-13,641", "-13.641.255.183"),
    "two different columns for Step/KL": CLEAN.replace("Task/Laps", "step/kl"),
    "workbook": b"PK\x03\x04\x14\x00",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_needs_a_guess_is_refused_with_its_cause(tmp_path, cause):
    with pytest.raises(UserError, match=re.escape(cause)):
        read(tmp_path, REFUSED[cause])


def test_the_file_may_be_absent_or_named_in_capitals(tmp_path):
    assert read_progress(tmp_path / "progress.csv") == []
    (tmp_path / "Progress.CSV").write_text(CLEAN)
    assert read_progress(tmp_path / "progress.csv") == ROWS
