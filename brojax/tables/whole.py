"""What is true of a whole file and of its whole columns, whichever rows are selected.

Each fact is found once, when it is first needed. So a file of many groups is parsed only once, and
all its groups agree on such things as the decimal mark.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from brojax.tables.cells import Uncalculated, fold
from brojax.tables.durations import Durations, read_durations
from brojax.tables.grid import Column, Grid
from brojax.tables.messages import DataError, listing, log, quote
from brojax.tables.moments import Moments, read_moments
from brojax.tables.numerals import Numerals, is_missing, parse, read_numerals

Fact = TypeVar("Fact")

_ROW_LABEL = re.compile(r"(.*[ _])?(date|id)|datum|timestamp|year|month|week|day|index|unnamed: 0")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])?")  # 202401 or 20240131.
_SAMPLE_CELLS = 500  # More would judge a column's kind more surely, but each is parsed in Python.


class Labels(NamedTuple):
    """A column as categories. Texts that differ only in case or spacing are the same one.

    Attributes:
        codes: For each row, the index of its label in `texts`.
        texts: The whole column's labels, in order of first appearance.
    """

    codes: np.ndarray
    texts: list[str]


class WholeColumn:
    """All the cells of one column, and each way to read them."""

    def __init__(self, cells: Column, date_order: str | None) -> None:
        self.cells = cells
        self._date_order = date_order

    @cached_property
    def sample(self) -> list[str]:
        """Evenly spread cells, without the missing ones, that show what the column holds."""
        rows = np.flatnonzero(self.cells.filled)
        texts = self.cells.take(rows[:: len(rows) // _SAMPLE_CELLS + 1]).texts()
        return [text for text in texts if not is_missing(text)]

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether at least half of the sample is numbers or formulas."""
        count = sum(isinstance(cell, Uncalculated) or bool(parse(cell)) for cell in self.sample)
        return 2 * count >= len(self.sample) > 0

    @cached_property
    def numerals(self) -> Numerals:
        """Each cell as a number, under either decimal mark."""
        return read_numerals(self.cells)

    @cached_property
    def missing(self) -> np.ndarray:
        """Which cells are empty, or hold a stand-in such as NA in place of a number."""
        missing = ~self.numerals.is_number
        codes, texts = self.cells.take(np.flatnonzero(missing)).distinct
        missing[missing] = np.array(list(map(is_missing, texts)), bool)[codes]
        return missing

    @cached_property
    def labels(self) -> Labels:
        """Each cell as a category, which is spelled as it first appears."""
        codes, texts = self.cells.distinct
        firsts: dict[str, tuple[int, str]] = {}  # A folded text's new code, and its spelling.
        merged = [firsts.setdefault(fold(text), (len(firsts), text))[0] for text in texts]
        return Labels(np.array(merged)[codes], [text for _, text in firsts.values()])

    @cached_property
    def moments(self) -> Moments:
        """Each cell as a date and a time of day. Numbers such as 20240131 are dates too."""
        numbers = self.numerals.guess() if any(map(parse, self.sample)) else None
        return read_moments(self.cells, numbers, self._date_order)

    @cached_property
    def durations(self) -> Durations:
        """Each cell as a length of time, such as 1:30."""
        return read_durations(self.labels.texts).take(self.labels.codes)


class WholeTable:
    """All the data rows of a file, with the options that they are read by.

    Attributes:
        name: The file's, as messages give it.
        titles: By position, the name of each column that has a name or any cell.
        columns: By position, the columns themselves.
        lines: Each row's line in the file.
    """

    def __init__(
        self,
        name: str,
        header: list[str],
        grid: Grid,
        decimal: str | None,
        delimiter: str,
        date_order: str | None,
    ) -> None:
        named = {i: title for i, title in enumerate(header) if title}
        used = {i for i, column in enumerate(grid.columns) if column.filled.any()}
        self.name = name
        self.titles = {i: named.get(i, f"column {i + 1}") for i in sorted(used | set(named))}
        self.columns = [WholeColumn(cells, date_order) for cells in grid.columns]
        self.lines = grid.lines
        self.date_order = date_order
        self._decimal = decimal
        self._delimiter = delimiter
        self._unnamed = used - set(named) if named else set()
        self._facts: dict[Hashable, Any] = {}

    def remember(self, key: Hashable, find: Callable[[], Fact]) -> Fact:
        """The fact kept under `key`. Only the first request for it calls `find`."""
        if key not in self._facts:
            self._facts[key] = find()
        return self._facts[key]

    def has(self, name: str) -> bool:
        """Whether a column has this name, in any letter case."""
        return fold(name) in self._positions_by_name

    def find(self, name: str) -> int:
        """The position of the column of this name. Raise unless there is exactly one."""
        found = self._positions_by_name.get(fold(name))
        if not found:
            raise DataError(
                f"{self.name} has no column {quote(name)}. Its columns are "
                f"{listing(list(self.titles.values()))}. "
                "Use one of these names, or correct the header."
            )
        if len(found) > 1:
            raise DataError(
                f"{self.name}: columns {found[0] + 1} and {found[1] + 1} are both named "
                f"{quote(name)}. Rename one of them."
            )
        return found[0]

    def find_all(self, names: str | Sequence[str]) -> list[int]:
        """The positions of several columns. A text is split at commas, unless it is one name."""
        if isinstance(names, str):
            names = [names] if self.has(names) else names.split(",")
        return list(dict.fromkeys(map(self.find, names)))

    @cached_property
    def numeric_positions(self) -> list[int]:
        """The columns that mostly hold numbers, other than dates and row labels."""
        return [
            i for i in self.titles if not self._labels_rows(i) and self.columns[i].holds_numbers
        ]

    def warn_of_empty_columns(self) -> None:
        """Name each column that has no values."""
        for position, title in self.titles.items():
            if not self.columns[position].sample:
                log.warning(f"{self.name}: column {quote(title)} has no values and is left out.")

    def decimal_mark(self, position: int) -> str | None:
        """The mark that was given, or else that the cells prove. None means that it is unknown."""
        return self._decimal or self.remember(
            ("mark", position), lambda: self._prove_mark(position)
        )

    @cached_property
    def _positions_by_name(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, title in self.titles.items():
            positions.setdefault(fold(title), []).append(position)
        return positions

    def _labels_rows(self, position: int) -> bool:
        """Whether a column dates or numbers the rows, for the sake of the columns beside it."""
        return len(self.titles) > 1 and bool(
            _ROW_LABEL.fullmatch(fold(self.titles[position]))
            or all(map(_COMPACT_DATE.fullmatch, self.columns[position].sample))
            or (position in self._unnamed and position == min(self.titles))
        )

    def _prove_mark(self, position: int) -> str | None:
        """Go by the column's cells, then by the other numeric columns, then by the delimiter."""
        column = self.columns[position]
        if mark := column.numerals.commonest_mark():
            return mark
        if np.array_equal(column.numerals.point, column.numerals.comma, equal_nan=True):
            return "."  # Either would do.
        marks = {self.columns[i].numerals.commonest_mark() for i in self.numeric_positions} - {None}
        if len(marks) == 1:
            return marks.pop()
        has_commas = column.cells.matches(",").any()
        return "." if not marks and self._delimiter == "," and not has_commas else None
