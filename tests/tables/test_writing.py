import csv
import datetime

import openpyxl
import pytest

from brojax.tables import writing
from brojax.tables.writing import write_table

NAMES = ["=1+1", "+A1", "-2", "@SUM(A1)", " =1", "a;=1"]
ROWS = [["item", "date", "order"], *([name, datetime.date(2026, 3, 2), -1.5] for name in NAMES)]


def test_no_name_starts_a_formula_in_csv(tmp_path):
    write_table(tmp_path / "a.csv", [*ROWS, ["Café\x1b", None, 3.0]])
    rows = [*csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())]
    assert [row[0] for row in rows[1:-1]] == [*(f"'{name}" for name in NAMES[:-1]), "a;'=1"]
    assert (rows[1][1:], rows[-1]) == (["2026-03-02", "-1.5"], ["Café\\x1b", "", "3"])


def test_a_workbook_keeps_text_dates_and_numbers(tmp_path):
    write_table(tmp_path / "a.xlsx", ROWS)
    _, *rows = openpyxl.load_workbook(tmp_path / "a.xlsx").active.rows
    assert [row[0].value for row in rows] == NAMES
    assert {tuple(cell.data_type for cell in row) for row in rows} == {("s", "d", "n")}


def test_a_failed_write_leaves_the_older_file(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_SHEET_ROWS", 2)
    (path := tmp_path / "a.xlsx").write_text("older")
    with pytest.raises(ValueError, match="at most 2 rows"):
        write_table(path, ROWS)
    assert ([*tmp_path.iterdir()], path.read_text()) == ([path], "older")
