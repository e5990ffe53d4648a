"""Columns by name, as checked numbers, choices or dates."""

import copy
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from brojax.tables.cells import Uncalculated, fold
from brojax.tables.grid import Grid
from brojax.tables.messages import DataError, listing, log, quote
from brojax.tables.moments import Moments, read_moments
from brojax.tables.numerals import Numerals, is_missing, parse, read_numerals

_LABEL_NAME = re.compile(r"(.*[ _])?(date|id)|datum|timestamp|year|month|week|day|index|unnamed: 0")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])?")
_SAMPLE = 500  # Evenly spread cells that show what kind a column is.


class Table:
    """The data rows of a file, from `read_table`. A column is checked when it is asked for.

    `table[10:20]` is a table of those rows, and an array of row numbers or flags selects too.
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
        self.name, self._grid, self._rows = name, grid, np.arange(len(grid.lines))
        self._decimal, self._delimiter, self._date_order = decimal, delimiter, date_order
        named = {i: title for i, title in enumerate(header) if title}
        used = {i for i, column in enumerate(grid.columns) if column.filled.any()}
        self.titles = {i: named.get(i, f"column {i + 1}") for i in sorted(used | set(named))}
        self._unnamed = used - set(named) if named else set()
        self._keys: tuple[int, ...] = ()  # The columns that a group's rows were selected by.
        self._known: dict[Any, Any] = {}  # Facts of whole columns, which selections share.

    @property
    def columns(self) -> tuple[str, ...]:
        """The header names, trimmed. A column without one is "column N"."""
        return tuple(self.titles.values())

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: Any) -> Self:
        if isinstance(rows, str | int):
            raise TypeError("Select rows with a slice or an array, and a column with .numbers().")
        part = copy.copy(self)
        part._rows = self._rows[rows]
        return part

    def numeric_columns(self) -> tuple[str, ...]:
        """The columns that mostly hold numbers, other than dates and row labels."""
        for i, title in self.titles.items():
            if not self._sample(i):
                log.warning(f"{self.name}: column {quote(title)} has no values and is left out.")
        return tuple(self.titles[i] for i in self._numeric_positions())

    def numbers(
        self,
        column: str | None = None,
        *,
        minimum: float | None = None,
        above: float | None = None,
        ragged: bool = False,
    ) -> NDArray[np.float64]:
        """Return a column as finite numbers, or raise `DataError` at its first bad cell.

        Args:
            column: Its name, in any letter case. None means the only numeric column.
            minimum: Every value must be at least this.
            above: Every value must be greater than this.
            ragged: Let the column end earlier than the others.
        """
        position = self._only_numeric() if column is None else self._find(column)
        return (self._trimmed(position) if ragged else self)._values(position, minimum, above)

    def choices(self, column: str, allowed: Iterable[str]) -> NDArray[np.str_]:
        """Return a text column with each cell spelled as in `allowed`, whatever its case."""
        position = self._find(column)
        spelling = {fold(choice): choice for choice in allowed}
        codes, texts = self._labels(position)
        wrong = np.array([fold(text) not in spelling for text in texts], bool)[codes]
        remedy = f"Write one of {listing(list(spelling.values()))}."
        self._refuse(wrong, position, f"is not allowed. {remedy}", remedy)
        return np.array([spelling.get(fold(text), "") for text in texts], np.str_)[codes]

    def _once(self, fact: Any, find: Callable[[], Any]) -> Any:
        if fact not in self._known:
            self._known[fact] = find()
        return self._known[fact]

    def _lines(self) -> np.ndarray:
        return self._grid.lines[self._rows]

    def _filled(self, position: int) -> np.ndarray:
        return self._grid.columns[position].filled[self._rows]

    def _missing(self, position: int) -> np.ndarray:
        """Which cells are empty, or hold a stand-in such as NA in place of a number."""

        def find() -> np.ndarray:
            found = np.isnan(self._numerals(position).either())
            codes, texts = self._grid.columns[position].take(np.flatnonzero(found)).distinct
            found[found] = np.array(list(map(is_missing, texts)), bool)[codes]
            return found

        return self._once(("missing", position), find)[self._rows]

    def _trimmed(self, position: int) -> Self:
        """Without the rows after a column's last cell."""
        return self[: np.flatnonzero(self._filled(position)).max(initial=0) + 1]

    def _sample(self, position: int) -> list[str]:
        """Some of the whole column's cells, none of them missing."""

        def find() -> list[str]:
            column = self._grid.columns[position]
            rows = np.flatnonzero(column.filled)
            cells = column.take(rows[:: len(rows) // _SAMPLE + 1]).texts()
            return [cell for cell in cells if not is_missing(cell)]

        return self._once(("sample", position), find)

    def _numerals(self, position: int) -> Numerals:
        return self._once(position, lambda: read_numerals(self._grid.columns[position]))

    def _labels(self, position: int) -> tuple[np.ndarray, list[str]]:
        """Each row's place among the file's different texts, whatever their case and spacing."""

        def find() -> tuple[np.ndarray, list[str]]:
            codes, texts = self._grid.columns[position].distinct
            firsts: dict[str, tuple[int, str]] = {}
            places = [firsts.setdefault(fold(text), (len(firsts), text))[0] for text in texts]
            return np.array(places)[codes], [text for _, text in firsts.values()]

        codes, texts = self._once(("labels", position), find)
        return codes[self._rows], texts

    def _moments(self, position: int) -> Moments:
        """A column of numbers is read as dates too."""

        def find() -> Moments:
            numbers = None
            if any(map(parse, self._sample(position))):
                numbers = self._numerals(position).either()
            return read_moments(self._grid.columns[position], numbers, self._date_order)

        days, seconds, grain = self._once(("moments", position), find)
        own = {order: each[self._rows] for order, each in days.items()}
        return Moments(own, seconds[self._rows], grain[self._rows])

    def _values(
        self,
        position: int,
        minimum: float | None = None,
        above: float | None = None,
        blank: float | None = None,
        remedy: str = "Enter a number or delete the row.",
    ) -> np.ndarray:
        """As `numbers`. `blank` stands in for missing cells, and `remedy` is for empty ones."""
        numerals = self._numerals(position)
        point, comma, unit = (part[self._rows] for part in numerals[:3])
        absent = np.isnan(point) & np.isnan(comma)
        wrong = absent if blank is None or not absent.any() else absent & ~self._missing(position)
        problem = "is not a finite number. Enter a number or delete the row."
        self._refuse(wrong, position, problem, remedy)
        mark = self._decimal or self._once(("mark", position), lambda: self._mark(position))
        if not mark and (doubts := ~absent & (point != comma)).any():
            first = doubts.argmax()
            readings = f". to read it as {point[first]:g}, or --decimal , to read it as"
            self._refuse(
                doubts, position, f"is ambiguous. Give --decimal {readings} {comma[first]:g}."
            )
        values = comma if mark == "," else point
        usual = unit[(unit > 0).argmax()] if len(unit) else 0
        sign, least, floor = numerals.units[usual], _or_least(minimum), _or_least(above)
        faults = {
            f"does not fit the decimal mark '{mark}'. Retype it, or set --decimal.": np.isnan(
                values
            ),
            "is too large. Correct it or delete the row.": np.isinf(values),
            f"is not in {sign} as other cells are. Use one unit in the column.": (unit != usual)
            & ((unit > 0) | ((sign == "%") & (values != 0))),
            f"must be at least {least:g}. Correct it or delete the row.": values < least,
            f"must be greater than {floor:g}. Correct it or delete the row.": values <= floor,
        }
        if (faulty := np.any(list(faults.values()), 0) & ~absent).any():
            problem = next(text for text, own in faults.items() if own[faulty.argmax()])
            self._refuse(faulty, position, problem)
        values[absent] = blank
        if np.sum(values > 0) > 4 and self._rows[-1] == len(self._grid.lines) - 1:
            self._notice_total(position, values)
        return values

    def _notice_total(self, position: int, values: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            if self._rows[0] or not abs(values.sum() / values[-1] - 2) < 2e-9:
                return
        place, cell = self._cell(len(values) - 1, position)
        log.warning(
            f"{place}: {quote(cell)} is the sum of the cells above it, and is read as data. "
            "Delete the row if it is a total."
        )

    def _cell(self, index: Any, position: int) -> tuple[str, str]:
        """Where a cell is, and its text."""
        row, title = self._rows[index], quote(self.titles[position])
        place = f"{self.name}, line {self._grid.lines[row]}, column {title}"
        return place, self._grid.columns[position][row]

    def _refuse(self, wrong: np.ndarray, position: int, problem: str, if_empty: str = "") -> None:
        """Raise at the first row that is flagged."""
        if not wrong.any():
            return
        place, cell = self._cell(wrong.argmax(), position)
        if isinstance(cell, Uncalculated):
            raise DataError(
                f"{place}: the formula has no saved result. Open the workbook in a spreadsheet "
                "and save it."
            )
        if cell.strip('"'):
            raise DataError(f"{place}: {quote(cell)} {problem}")
        raise DataError(f"{place}: the cell is empty. {if_empty or 'Fill it or delete the row.'}")

    def _find(self, column: str) -> int:
        folded = self._once("folded", lambda: {i: fold(own) for i, own in self.titles.items()})
        name = fold(column)
        found = [i for i, title in folded.items() if title == name]
        if not found:
            raise DataError(
                f"{self.name} has no column {quote(column)}. Its columns are "
                f"{listing(self.columns)}. Use one of these names, or correct the header."
            )
        if len(found) > 1:
            raise DataError(
                f"{self.name}: columns {found[0] + 1} and {found[1] + 1} are both named "
                f"{quote(column)}. Rename one of them."
            )
        return found[0]

    def _find_all(self, names: str | Sequence[str]) -> list[int]:
        """Several columns. Commas part the names in a text, unless the whole is one column's."""
        if isinstance(names, str):
            names = [names] if fold(names) in map(fold, self.columns) else names.split(",")
        return list(dict.fromkeys(map(self._find, names)))

    def _only_numeric(self) -> int:
        found = list(self.titles) if len(self.titles) == 1 else self._numeric_positions()
        if len(found) == 1:
            return found[0]
        raise DataError(
            f"{self.name} has {'several columns' if found else 'no column'} of numbers. "
            f"Name the one to use: {listing(self.numeric_columns() or self.columns)}."
        )

    def _numeric_positions(self) -> list[int]:
        return self._once("numeric", lambda: list(filter(self._is_numeric, self.titles)))

    def _is_numeric(self, position: int) -> bool:
        if len(self.titles) > 1 and (
            _LABEL_NAME.fullmatch(fold(self.titles[position]))
            or all(map(_COMPACT_DATE.fullmatch, self._sample(position)))
            or (position in self._unnamed and position == min(self.titles))
        ):
            return False
        return self._holds_numbers(position)

    def _holds_numbers(self, position: int) -> bool:
        def find() -> bool:
            cells = self._sample(position)
            numbers = sum(isinstance(cell, Uncalculated) or bool(parse(cell)) for cell in cells)
            return 2 * numbers >= len(cells) > 0

        return self._once(("numbers", position), find)

    def _mark(self, position: int) -> str | None:
        """The decimal mark that the column proves, or else that the other columns do."""
        own = self._numerals(position)
        if mark := own.commonest_mark():
            return mark
        if np.array_equal(own.point, own.comma, equal_nan=True):
            return "."
        marks = {self._numerals(i).commonest_mark() for i in self._numeric_positions()} - {None}
        if len(marks) == 1:
            return marks.pop()
        commas = self._grid.columns[position].matches(",").any()
        return "." if not marks and self._delimiter == "," and not commas else None


def _or_least(bound: float | None) -> float:
    return -np.inf if bound is None else bound
