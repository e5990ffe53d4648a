"""Columns of trimmed cells, held by Arrow: what every format is read into.

Arrays cross to and from NumPy as buffers, since Arrow's own conversions import pandas.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from brojax.tables.cells import SAMPLE_ROWS, Row, Stored, Uncalculated

_KINDS = str, Stored, Uncalculated


def to_numpy(array: Any) -> np.ndarray:
    """Arrow's numbers or flags, with no nulls."""
    if array.type == pa.bool_():
        return np.from_dlpack(array.cast(pa.int8())) > 0
    return np.from_dlpack(array)


def take(array: Any, rows: np.ndarray) -> Any:
    """The numbered entries of an Arrow array."""
    if 2 * len(rows) > len(array) and (np.diff(rows) == 1).all():
        return array.slice(int(rows[0]), len(rows))
    index = pa.py_buffer(np.ascontiguousarray(rows, np.int64))
    return array.take(pa.Array.from_buffers(pa.int64(), len(rows), [None, index]))


class Column:
    """Cells as text. `kinds` says which were stored as numbers or bare formulas."""

    def __init__(self, cells: Any, kinds: np.ndarray | None = None) -> None:
        self.cells = cells
        self.kinds = np.zeros(len(cells), np.int8) if kinds is None else kinds

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Column":
        parts = [cell.encode(errors="replace") for cell in cells]
        ends = np.cumsum([0, *map(len, parts)], dtype=np.int32)
        buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(parts))]
        kinds = np.array([_KINDS.index(type(cell)) for cell in cells], np.int8)
        return cls(pa.Array.from_buffers(pa.string(), len(parts), buffers), kinds)

    def __getitem__(self, row: Any) -> str:
        return _KINDS[self.kinds[row]](self.cells[int(row)].as_py())

    def take(self, rows: np.ndarray) -> "Column":
        return Column(take(self.cells, rows), self.kinds[rows])

    def texts(self) -> list[str]:
        pairs = zip(self.kinds.tolist(), self.cells.to_pylist(), strict=True)
        return [_KINDS[kind](text) for kind, text in pairs]

    def matches(self, pattern: str) -> np.ndarray:
        """Which cells hold a match, in the syntax of RE2."""
        return to_numpy(pc.match_substring_regex(self.cells, pattern))

    def may_hold(self, character: str) -> bool:
        """Whether any cell might have it, at the speed of a search of memory."""
        data = self.cells.buffers()[2]
        return bool(data) and bool((np.frombuffer(data, np.uint8) == ord(character)).any())

    @functools.cached_property
    def filled(self) -> np.ndarray:
        return to_numpy(pc.binary_length(self.cells)) > 0

    @functools.cached_property
    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """Each cell's place among the different texts, which are in order of first appearance."""
        coded = self.cells.dictionary_encode()
        return to_numpy(coded.indices), coded.dictionary.to_pylist()

    @functools.cached_property
    def variety(self) -> int:
        """How many different texts there are, which is far quicker than listing them."""
        return int(pc.count_distinct(self.cells).as_py())

    def shapes(self) -> tuple["Column", np.ndarray, np.ndarray]:
        """The cells with every digit as 0, the value of each byte, and where each cell starts."""
        _, offsets, data = self.cells.buffers()
        digits = np.frombuffer(data, np.uint8) - np.uint8(48)
        masked = pa.py_buffer(digits * (digits > 9) + np.uint8(48))
        count, first = len(self.cells), self.cells.offset
        cells = pa.Array.from_buffers(pa.string(), count, [None, offsets, masked], offset=first)
        return Column(cells), digits, np.frombuffer(offsets, np.int32)[first : first + count]


class Grid(NamedTuple):
    """Rows that are not blank, with each one's line in the file and its number of cells."""

    columns: list[Column]
    lines: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Grid":
        widths = np.array([len(row.cells) for row in rows], int)
        columns = [
            Column.of([row.cells[i] if i < len(row.cells) else "" for row in rows])
            for i in range(widths.max(initial=0))
        ]
        return cls(columns, np.array([row.line for row in rows], int), widths)

    def take(self, rows: np.ndarray) -> "Grid":
        return Grid([each.take(rows) for each in self.columns], self.lines[rows], self.widths[rows])

    def rows(self, which: np.ndarray | None = None) -> list[Row]:
        """The numbered rows, or the first few."""
        part = self.take(np.arange(min(len(self.lines), SAMPLE_ROWS)) if which is None else which)
        cells = zip(*(column.texts() for column in part.columns), strict=True)
        found = zip(part.lines.tolist(), part.widths, cells, strict=True)
        return [Row(line, list(own[:width])) for line, width, own in found]
