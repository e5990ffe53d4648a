"""Rows of trimmed cells: the form that text files and workbooks are both read into."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from brojax.tables.messages import DataError

MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000
SAMPLE_ROWS = 200

_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Stored(str):
    """A number that a workbook holds as a number, so no decimal mark is in doubt."""


class Uncalculated(str):
    """A workbook formula that was saved without its result."""


def trim(text: str) -> str:
    """Remove zero-width marks and surrounding space."""
    return (text if text.isascii() else _INVISIBLE.sub("", text)).strip()


def fold(text: str) -> str:
    """The form in which names are compared: no case and no stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", trim(text)).casefold().split())


def collect(rows: Iterable[Row], name: str) -> list[Row]:
    """Keep the rows that are not blank, and stop as soon as a size limit is passed."""
    kept, cells, width = [], 0, 0
    for row in rows:
        cells, width = cells + (len(row.cells) or 1), max(width, len(row.cells))
        if any(row.cells):
            kept.append(row)
        refuse_past_limits(len(kept), cells, width, name)
    return kept


def refuse_past_limits(rows: int, cells: int, width: int, name: str) -> None:
    """`rows` leaves out the blank ones, and `cells` does not."""
    if rows > MAX_ROWS or max(cells, width * rows) > MAX_CELLS:
        raise DataError(
            f"{name} is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
            "Keep only the rows and columns you need."
        )
