"""From an xlsx workbook to rows."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from brojax.tables.cells import (
    MAX_UNPACKED_BYTES,
    Row,
    Stored,
    Uncalculated,
    fold,
    refuse_past_limits,
    visible,
)
from brojax.tables.census import check_workbook
from brojax.tables.grid import Grid
from brojax.tables.messages import DataError, listing, quote
from brojax.tables.numerals import parse

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet


def read_sheet(data: bytes, sheet: str | None, name: str) -> Grid:
    """Return the rows of the named sheet, or of the only visible one that holds numbers."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise DataError(
                    f"{name} unpacks to over the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB. "
                    "Save only the sheet you need, as CSV."
                )
            check_workbook(archive, sheet, name)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles it drops.
            return _collect(_rows(data, sheet, name), name)
    except DataError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file.
        raise DataError(
            f"{name} is damaged, or is an archive other than an xlsx workbook. "
            "Save the table again as .xlsx or CSV."
        ) from error


def _collect(rows: Iterator[Row], name: str) -> Grid:
    """Keep the rows that are not blank, and stop as soon as a size limit is passed."""
    kept, cells, width = [], 0, 0
    for row in rows:
        cells += len(row.cells) or 1
        width = max(width, len(row.cells))
        if any(row.cells):
            kept.append(row)
        refuse_past_limits(len(kept), cells, width, name)
    return Grid.of(kept)


def _rows(data: bytes, sheet: str | None, name: str) -> Iterator[Row]:
    """The sheet's rows as text, with each formula replaced by its saved result."""
    written = _choose(_sheets(data, results=False), sheet, name)
    calculated = None  # A second pass over the sheet, needed only if it has formulas.
    for line, row in enumerate(written.iter_rows(), 1):
        cells = [_text(cell.value) for cell in row]
        if formulas := [i for i, cell in enumerate(row) if cell.data_type == "f"]:
            if calculated is None:
                twin = _choose(_sheets(data, results=True), written.title, name)
                calculated = enumerate(twin.iter_rows(), 1)
            results = next(found for at, found in calculated if at == line)
            for i in formulas:
                saved = results[i].value is not None or results[i].data_type == "str"
                cells[i] = _text(results[i].value) if saved else Uncalculated(cells[i])
        yield Row(line, cells)


def _sheets(data: bytes, *, results: bool) -> list["Worksheet"]:
    """The sheets, whose cells hold either their formulas or the formulas' `results`."""
    import openpyxl  # Slow to import, and most files are text.

    sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # Some writers declare a wrong size, which would cut rows off.
    return sheets


def _choose(sheets: list["Worksheet"], wanted: str | None, name: str) -> "Worksheet":
    """The sheet that is named, or else the only one with numbers. Visible ones come first."""
    if wanted is None:
        filled = [sheet for sheet in sheets if len(sheets) == 1 or _has_numbers(sheet)]
        sheets = [sheet for sheet in filled if sheet.sheet_state == "visible"] or filled or sheets
        if len(sheets) == 1:
            return sheets[0]
        problem = "has several sheets"
    else:
        for sheet in sorted(sheets, key=lambda sheet: sheet.title != wanted):  # Exact first.
            if fold(sheet.title) == fold(wanted):
                return sheet
        problem = f"has no sheet {quote(wanted)}"
    titles = listing([sheet.title for sheet in sheets])
    raise DataError(f"{name} {problem}. Choose one with --sheet: {titles}.")


def _has_numbers(sheet: "Worksheet") -> bool:
    cells = (_text(value) for row in sheet.values for value in row)
    return any(parse(cell) or cell.startswith("=") for cell in cells)


def _text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    return "" if value is None else visible(str(value)).strip()
