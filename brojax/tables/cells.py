"""Single cells and rows, and the limits on their number."""

import re
import unicodedata
from typing import NamedTuple

from brojax.tables.messages import DataError

# These bound the memory and time that a file can take. docs/reference/data-files.md lists them.
MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000
MAX_COLUMNS = 100_000
MAX_UNPACKED_BYTES = 200_000_000

SAMPLE_ROWS = 200  # The first rows, which show the delimiter and the header.
MAX_MATCHED = 100  # Characters of a cell that a pattern is tried on, so that none takes long.

# Zero-width spaces, marks of writing direction, and the byte-order mark.
INVISIBLE = "[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]"


class Row(NamedTuple):
    """A row's line in the file, and its cells."""

    line: int
    cells: list[str]


class Stored(str):
    """A number that the file holds as a number, so that its decimal mark is known."""


class Uncalculated(str):
    """A workbook formula that was saved without its result."""


def visible(text: str) -> str:
    """Remove zero-width marks."""
    return text if text.isascii() else re.sub(INVISIBLE, "", text)


def fold(text: str) -> str:
    """The form in which names are compared: no case and no stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", visible(text)).casefold().split())


def refuse_past_limits(rows: int, cells: int, width: int, name: str) -> None:
    """Raise if a table is too large. `rows` leaves out blank rows, and `cells` includes theirs."""
    if rows > MAX_ROWS or width > MAX_COLUMNS or max(cells, width * rows) > MAX_CELLS:
        raise DataError(
            f"{name} is over the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or "
            f"{MAX_CELLS:,} cells. Keep only the rows and columns you need."
        )
