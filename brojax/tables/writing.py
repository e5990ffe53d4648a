"""Rows as CSV or xlsx, in which no text can act as a formula."""

import csv
import datetime
import io
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO

from brojax.base.atomic import replacing
from brojax.base.text import printable

Cell = str | float | datetime.date | None
SUFFIXES = ".csv", ".xlsx"
_SHEET_ROWS = 2**20  # Excel's limit.
# Some spreadsheets split a line at semicolons, so what follows one may start a cell too.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@＝＋－＠])')
_WIDEST = 50  # Characters in a column, past which a name is cut off on screen.


def write_table(path: str | os.PathLike[str], rows: Sequence[Sequence[Cell]]) -> None:
    """Write a header and the rows below it. An older file is replaced only by a complete one."""
    path = Path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{printable(str(path))}: the name must end in {' or '.join(SUFFIXES)}.")
    cells = [list(map(_plain, row)) for row in rows]
    write = _write_csv if path.suffix.lower() == ".csv" else _write_workbook
    with replacing(path.resolve()) as file:
        write(file, cells)


def _plain(cell: Cell) -> Cell:
    """Text with no control characters, and numbers to the seven digits that float32 holds."""
    if isinstance(cell, str):
        return "".join(c if unicodedata.category(c) == "Zs" else printable(c) for c in cell)
    if cell is None or isinstance(cell, datetime.date):
        return cell
    if not math.isfinite(cell):
        return None
    # Beyond 2**53 every float is whole, and its last digits mean nothing.
    return int(cell) if cell % 1 == 0 and abs(cell) < 2**53 else float(f"{cell:.7g}")


def _write_csv(file: BinaryIO, rows: Iterable[Sequence[Cell]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(
        [_FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell for cell in row]
        for row in rows
    )
    # Without a byte-order mark, Excel garbles accents.
    file.write(text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig"))


def _write_workbook(file: BinaryIO, rows: Sequence[Sequence[Cell]]) -> None:
    import openpyxl  # Slow to import, and most files are text.
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    if len(rows) > _SHEET_ROWS:
        raise ValueError(f"A workbook holds at most {_SHEET_ROWS:,} rows. Write a .csv file.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Decisions")
    sheet.freeze_panes = "A2"
    for number, column in enumerate(zip(*rows, strict=True), 1):
        width = min(max(len(str(cell)) for cell in column), _WIDEST)
        sheet.column_dimensions[get_column_letter(number)].width = width + 2

    def as_text(text: str) -> WriteOnlyCell:
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = "s"
        cell.quotePrefix = True  # This keeps it text when it is edited.
        return cell

    for row in rows:
        sheet.append([as_text(cell) if isinstance(cell, str) else cell for cell in row])
    book.save(file)
