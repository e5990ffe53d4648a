"""Columns of trimmed cells, held by Arrow: what every format is read into.

Arrays cross to and from NumPy as buffers, since Arrow's own conversions import pandas.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from brojax.tables.cells import SAMPLE_ROWS, Row, Stored, Uncalculated

_KINDS = str, Stored, Uncalculated  # The types of a cell, which `Column.kinds` indexes.
_ZERO = np.uint8(ord("0"))


def to_numpy(array: pa.Array) -> np.ndarray:
    """Convert an Arrow array of numbers or flags, which must have no nulls."""
    if array.type == pa.bool_():
        return np.from_dlpack(array.cast(pa.int8())) > 0
    return np.from_dlpack(array)


def take(array: pa.Array, rows: np.ndarray) -> pa.Array:
    """The entries of an Arrow array at these indices."""
    # A slice copies nothing but keeps the whole array in memory, so it is used only for most of it.
    if 2 * len(rows) > len(array) and (np.diff(rows) == 1).all():
        return array.slice(int(rows[0]), len(rows))
    index = pa.py_buffer(np.ascontiguousarray(rows, np.int64))
    return array.take(pa.Array.from_buffers(pa.int64(), len(rows), [None, index]))


class Column:
    """A column's cells as text. `kinds` says which were `Stored` numbers or `Uncalculated`."""

    def __init__(self, cells: pa.Array, kinds: np.ndarray | None = None) -> None:
        self.cells = cells
        self.kinds = np.zeros(len(cells), np.int8) if kinds is None else kinds

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Column":
        """A column of these texts, each of which keeps its kind."""
        parts = [cell.encode(errors="replace") for cell in cells]
        ends = np.cumsum([0, *map(len, parts)], dtype=np.int32)
        buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(parts))]
        kinds = np.array([_KINDS.index(type(cell)) for cell in cells], np.int8)
        return cls(pa.Array.from_buffers(pa.string(), len(parts), buffers), kinds)

    def __getitem__(self, row: int | np.integer) -> str:
        return _KINDS[self.kinds[row]](self.cells[int(row)].as_py())

    def take(self, rows: np.ndarray) -> "Column":
        return Column(take(self.cells, rows), self.kinds[rows])

    def texts(self) -> list[str]:
        pairs = zip(self.kinds.tolist(), self.cells.to_pylist(), strict=True)
        return [_KINDS[kind](text) for kind, text in pairs]

    @property
    def stored(self) -> np.ndarray:
        """Which cells the file holds as numbers."""
        return self.kinds == _KINDS.index(Stored)

    def matches(self, pattern: str) -> np.ndarray:
        """Which cells hold a match, in the syntax of RE2."""
        return to_numpy(pc.match_substring_regex(self.cells, pattern))

    def may_hold(self, character: str) -> bool:
        """A quick test that is False only if no cell holds this ASCII character."""
        data = self.cells.buffers()[2]
        return bool(data) and bool((np.frombuffer(data, np.uint8) == ord(character)).any())

    @functools.cached_property
    def filled(self) -> np.ndarray:
        """Which cells are not empty."""
        return to_numpy(pc.binary_length(self.cells)) > 0

    @functools.cached_property
    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """Each cell's index among the different texts, and those in order of first appearance."""
        coded = self.cells.dictionary_encode()
        return to_numpy(coded.indices), coded.dictionary.to_pylist()

    @functools.cached_property
    def distinct_count(self) -> int:
        """How many different texts there are, which is far quicker than listing them."""
        return int(pc.count_distinct(self.cells).as_py())

    def shapes(self) -> tuple["Column", np.ndarray, np.ndarray]:
        """The cells with every digit as 0, each byte's value as a digit, and each cell's start."""
        _, offsets, data = self.cells.buffers()
        digits = np.frombuffer(data, np.uint8) - _ZERO  # Other bytes wrap round, to above 9.
        masked = pa.py_buffer(digits * (digits > 9) + _ZERO)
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
        columns = [column.take(rows) for column in self.columns]
        return Grid(columns, self.lines[rows], self.widths[rows])

    def rows(self, which: np.ndarray | None = None) -> list[Row]:
        """The rows at these indices, or else the first `SAMPLE_ROWS`."""
        part = self.take(np.arange(min(len(self.lines), SAMPLE_ROWS)) if which is None else which)
        cells = zip(*(column.texts() for column in part.columns), strict=True)
        found = zip(part.lines.tolist(), part.widths, cells, strict=True)
        return [Row(line, list(texts[:width])) for line, width, texts in found]
