"""Counting a table's rows and cells without reading them, to refuse a large one at once."""

import posixpath
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from xml.etree import ElementTree

import numpy as np

from brojax.tables.cells import fold, refuse_past_limits

BLANK_DISCOUNT = 4  # Arrow holds blank cells too, but cheaply, so this many count as one.
_CHUNK = 2**20  # Bytes at a time: enough for NumPy to pay, and few enough to stop early.
_COLUMN = re.compile(rb' r="([A-Z]{1,3})\d')  # The letters in a cell's address.


def check_text(text: str, delimiter: str, name: str) -> int:
    """Raise if delimited text is past a limit, or else return its rows' commonest width."""
    rows = cells = lines = start = 0
    widths: Counter[int] = Counter()
    blank = np.isin(np.arange(256), list(f"{delimiter},;| \t\n".encode()))
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        if text.count('"', start, end) % 2:  # The line end is inside a cell.
            end = text.find("\n", text.find('"', end) + 1 or len(text)) + 1 or len(text)
        unquoted = "x".join(text[start:end].split('"')[::2]).removesuffix("\n")
        chunk = np.frombuffer(f"\n{unquoted}".encode(errors="replace"), np.uint8)
        line_starts = np.flatnonzero(chunk == ord("\n"))
        filled = ~np.logical_and.reduceat(blank[chunk], line_starts)
        delimiters = np.flatnonzero(chunk == ord(delimiter))
        delimiters_before = np.searchsorted(delimiters, np.r_[line_starts, len(chunk)])
        row_widths = 1 + np.diff(delimiters_before)[filled]
        widths.update(dict(zip(*np.unique(row_widths, return_counts=True), strict=True)))
        rows += len(row_widths)
        lines += len(line_starts)
        cells += row_widths.sum() + np.count_nonzero(~filled)
        width = max(widths, default=1)
        refuse_past_limits(rows, max(cells, lines * width // BLANK_DISCOUNT), width, name)
        start = end
    return int(max(widths, key=widths.__getitem__, default=1))


def check_workbook(archive: zipfile.ZipFile, wanted: str | None, name: str) -> None:
    """Raise if the sheet named, or else a visible one with numbers, is past a limit.

    The sheet's XML is searched, not parsed. A cell's value is in <v>, or in <is> for inline text,
    and t="s" marks a value that only points to a shared text.
    """
    for title, visible, part in _sheets(archive):
        if not (visible if wanted is None else fold(title) == fold(wanted)):
            continue
        rows = cells = width = 0
        rest, needed = b"", wanted is not None
        with archive.open(part) as stream:
            while chunk := stream.read(_CHUNK):
                *parts, rest = (rest[-_CHUNK:] + chunk).split(b"row>")
                filled = [row for row in parts if b"v>" in row or b"is>" in row]
                last_addresses = b"".join(row[row.rfind(b' r="') :][:8] for row in filled)
                width = max([width, *map(_column_number, set(_COLUMN.findall(last_addresses)))])
                values = chunk.count(b"v>") // 2
                rows += len(filled)
                cells += values + chunk.count(b"is>") // 2
                # The 1 allows for a cell that the chunk's start has cut in two.
                needed = needed or values > chunk.count(b't="s"') + 1
                if needed:
                    refuse_past_limits(rows, cells, width, name)


def _sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, bool, str]]:
    """Each sheet's title, whether it is visible, and its path. An unusual workbook gives none."""
    index, links = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    if not {index, links} <= set(archive.namelist()):
        return
    book, relations = (ElementTree.fromstring(archive.read(part)) for part in (index, links))
    targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in relations}
    for sheet in book.iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        if (part := targets.get(link, "")[1:]) in archive.namelist():
            yield sheet.get("name", ""), sheet.get("state", "visible") == "visible", part


def _column_number(letters: bytes) -> int:
    """1 for A, and 27 for AA."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
