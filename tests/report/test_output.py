import pytest

from shsodm_garage.errors import UserError
from shsodm_garage.report.page import RECORD, replace_report
from tests.report.runs import write_file

FIRST = {"index.html": b"1", "table.tex": b"1", "curves-a.png": b"1", "curves-b.png": b"1"}
SECOND = {"index.html": b"2", "table.tex": b"2"}


def contents(folder):
    return {f.name: f.read_bytes() for f in folder.iterdir() if f.is_file() and f.name != RECORD}


def test_a_report_replaces_the_last_one_and_nothing_else(tmp_path):
    write_file(tmp_path / "curves-final.pdf", "mine")
    replace_report(tmp_path, FIRST)
    write_file(tmp_path / "curves-b.png", "edited")
    replace_report(tmp_path, SECOND)
    assert contents(tmp_path) == SECOND | {"curves-final.pdf": b"mine", "curves-b.png": b"edited"}


@pytest.mark.parametrize("has_report", [False, True])
def test_a_file_in_the_way_stops_it_before_anything_is_written(tmp_path, has_report):
    if has_report:
        replace_report(tmp_path, FIRST)
    write_file(tmp_path / "table.tex", "mine")
    before = contents(tmp_path)
    with pytest.raises(UserError, match=r"table\.tex\. Move them"):
        replace_report(tmp_path, SECOND)
    assert contents(tmp_path) == before
