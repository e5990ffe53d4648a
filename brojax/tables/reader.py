"""The steps from a file to a table."""

import os

from brojax.base.text import printable
from brojax.tables.cells import visible
from brojax.tables.decoding import decode, read_bytes
from brojax.tables.delimited import split
from brojax.tables.layout import arrange
from brojax.tables.messages import DataError, listing, log, quote
from brojax.tables.moments import ORDERS
from brojax.tables.parquet import is_parquet, read_frame, read_parquet
from brojax.tables.strays import refuse_summaries
from brojax.tables.table import Table
from brojax.tables.whole import WholeTable
from brojax.tables.workbook import read_sheet


def read_table(
    source: str | os.PathLike[str] | object,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    date_order: str | None = None,
) -> Table:
    """Read a CSV, TSV, xlsx or Parquet file, told apart by content, or raise `DataError`.

    Args:
        source: A path, "-" for standard input, a DataFrame, or a dict of columns.
        decimal: The decimal mark, "." or ",". By default the cells decide.
        encoding: The encoding of a text file that has no byte-order mark.
        sheet: The name of the sheet, for a workbook with several.
        date_order: "dmy", "mdy" or "ymd", for dates such as 05/06/25. By default the cells decide.
    """
    if date_order not in (None, *ORDERS):
        raise DataError(f"--date-order must be dmy, mdy or ymd, not {quote(str(date_order))}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"--decimal must be '.' or ',', not {quote(str(decimal))}.")
    if not isinstance(source, str | bytes | os.PathLike):
        header, body = read_frame(source, "the frame")
        return Table(WholeTable("the frame", _tidy(header), body, decimal, ",", date_order))
    path = os.fsdecode(source)
    name = "standard input" if path == "-" else printable(path)
    data = read_bytes(path, name)
    delimiter, encoding_assumed = "", False
    if data.startswith(b"PK\x03\x04"):  # A zip archive, as every workbook is.
        header, body = arrange(read_sheet(data, sheet, name), name, delimited=False)
    elif is_parquet(data):
        _refuse_sheet(sheet, name, "Parquet")
        header, body = read_parquet(data, name)
        delimiter = ","  # Numbers in its text cells are read as they are in a CSV file.
        refuse_summaries(body, name)
    else:
        text, encoding_assumed = decode(data, encoding, name)
        _refuse_sheet(sheet, name, "text")
        grid, delimiter = split(text, decimal, name)
        header, body = arrange(grid, name, delimited=True)
    header = _tidy(header)
    if encoding_assumed and (accented := [title for title in header if not title.isascii()]):
        log.warning(
            f"{name} is not UTF-8 and is read as Windows-1252. If {listing(accented)} looks "
            "wrong, name the code page with --encoding, for example cp1250 or cp1251."
        )
    return Table(WholeTable(name, header, body, decimal, delimiter, date_order))


def _tidy(header: list[str]) -> list[str]:
    """The names with single spaces, and with nothing that a terminal would act on."""
    return [printable(" ".join(visible(title).split())) for title in header]


def _refuse_sheet(sheet: str | None, name: str, kind: str) -> None:
    if sheet is not None:
        raise DataError(f"{name} is a {kind} file and has no sheets. Leave out --sheet.")
