"""Counting a table's rows and cells without reading them, to refuse a large one at once."""

import posixpath
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from xml.etree import ElementTree

import numpy as np

from brojax.tables.cells import fold, refuse_past_limits

_CHUNK = 2**20
_COLUMN = re.compile(rb' r="([A-Z]{1,3})\d')


def check_text(text: str, delimiter: str, name: str) -> int:
    """Raise if delimited text is past a limit, or else return its rows' commonest width."""
    rows = cells = lines = start = 0
    widths: Counter[int] = Counter()
    blank = np.isin(np.arange(256), list(f"{delimiter},;| \t\n".encode()))
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        if text.count('"', start, end) % 2:  # The line end is inside a cell.
            end = text.find("\n", text.find('"', end) + 1 or len(text)) + 1 or len(text)
        bare = "x".join(text[start:end].split('"')[::2]).removesuffix("\n")
        chunk = np.frombuffer(f"\n{bare}".encode(errors="replace"), np.uint8)
        firsts = np.flatnonzero(chunk == ord("\n"))
        filled = ~np.logical_and.reduceat(blank[chunk], firsts)
        marks = np.searchsorted(np.flatnonzero(chunk == ord(delimiter)), np.r_[firsts, len(chunk)])
        own = 1 + np.diff(marks)[filled]
        widths.update(dict(zip(*np.unique(own, return_counts=True), strict=True)))
        rows, cells = rows + len(own), cells + len(firsts) - len(own) + own.sum()
        lines, width, start = lines + len(firsts), max(widths, default=1), end
        # Arrow holds a blank line as a row, though a cheap one.
        refuse_past_limits(rows, max(cells, lines * width // 4), width, name)
    return int(max(widths, key=widths.__getitem__, default=1))


def check_workbook(archive: zipfile.ZipFile, wanted: str | None, name: str) -> None:
    """Raise if the sheet named, or else a visible one with numbers, is past a limit."""
    for title, visible, part in _sheets(archive):
        if not (visible if wanted is None else fold(title) == fold(wanted)):
            continue
        rows = cells = width = 0
        rest, needed = b"", wanted is not None
        with archive.open(part) as stream:
            while chunk := stream.read(_CHUNK):
                *parts, rest = (rest[-_CHUNK:] + chunk).split(b"row>")
                filled = [row for row in parts if b"v>" in row or b"is>" in row]
                ends = b"".join(row[row.rfind(b' r="') :][:8] for row in filled)
                width = max([width, *map(_column_number, set(_COLUMN.findall(ends)))])
                values = chunk.count(b"v>") // 2
                rows, cells = rows + len(filled), cells + values + chunk.count(b"is>") // 2
                needed = needed or values > chunk.count(b't="s"') + 1
                if needed:
                    refuse_past_limits(rows, cells, width, name)


def _sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, bool, str]]:
    """Each sheet's title, whether it is visible, and its part. An unusual layout gives none."""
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
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
