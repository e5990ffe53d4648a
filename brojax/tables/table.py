"""Columns by name, as checked numbers or choices."""

import math
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from brojax.tables.cells import Row, Uncalculated, fold
from brojax.tables.messages import DataError, listing, log, quote
from brojax.tables.numerals import Numeral, is_missing, parse

_LABEL_NAME = re.compile(r"(.*[ _])?(date|id)|datum|timestamp|year|month|week|day|index|unnamed: 0")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])?")


class Table:
    """The data rows of a file, from `read_table`. A column is checked when it is asked for."""

    def __init__(
        self, name: str, header: list[str], rows: list[Row], decimal: str | None, delimiter: str
    ) -> None:
        self._name, self._rows, self._decimal, self._delimiter = name, rows, decimal, delimiter
        named = {i: title for i, title in enumerate(header) if title}
        used = {i for row in rows for i, cell in enumerate(row.cells) if cell}
        self._titles = {i: named.get(i, f"column {i + 1}") for i in sorted(used | set(named))}
        self._unnamed = used - set(named) if named else set()
        self._numeric: list[int] | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """The header names, trimmed. A column without one is "column N"."""
        return tuple(self._titles.values())

    def __len__(self) -> int:
        return len(self._rows)

    def numeric_columns(self) -> tuple[str, ...]:
        """The columns that mostly hold numbers, other than dates and row labels."""
        for i, title in self._titles.items():
            if all(map(is_missing, self._cells(i))):
                log.warning(f"{self._name}: column {quote(title)} has no values and is left out.")
        return tuple(self._titles[i] for i in self._numeric_positions())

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
        cells = self._cells(position)
        while ragged and len(cells) > 1 and not cells[-1]:
            cells.pop()
        numerals = []
        for index, cell in enumerate(cells):
            if (numeral := parse(cell)) is None:
                raise self._error(index, position, _why_not_a_number(cell))
            numerals.append(numeral)
        mark = self._decimal or _commonest_mark(numerals) or self._implied_mark(position, numerals)
        unit = next((numeral.unit for numeral in numerals if numeral.unit), "")
        values = []
        for index, numeral in enumerate(numerals):
            value = numeral.comma if mark == "," else numeral.point
            if value is None:
                problem = f"does not fit the decimal mark '{mark}'. Retype it, or set --decimal."
            elif not math.isfinite(value):
                problem = "is too large. Correct it or delete the row."
            elif numeral.unit != unit and (numeral.unit or (unit == "%" and value)):
                problem = f"is not in {unit} as other cells are. Use one unit in the column."
            elif minimum is not None and value < minimum:
                problem = f"must be at least {minimum:g}. Correct it or delete the row."
            elif above is not None and value <= above:
                problem = f"must be greater than {above:g}. Correct it or delete the row."
            else:
                values.append(value)
                continue
            raise self._error(index, position, f"{quote(cells[index])} {problem}")
        if sum(value > 0 for value in values) > 4 and math.isclose(sum(values), 2 * values[-1]):
            log.warning(
                f"{self._place(len(values) - 1, position)}: {quote(cells[-1])} is the sum of the "
                "cells above it, and is read as data. Delete the row if it is a total."
            )
        return np.array(values, dtype=np.float64)

    def choices(self, column: str, allowed: Iterable[str]) -> NDArray[np.str_]:
        """Return a text column with each cell spelled as in `allowed`, whatever its case."""
        position = self._find(column)
        spelling = {fold(choice): choice for choice in allowed}
        chosen = []
        for index, cell in enumerate(self._cells(position)):
            if (choice := spelling.get(fold(cell))) is None:
                problem = f"{quote(cell)} is not allowed" if cell else "the cell is empty"
                options = listing(list(spelling.values()))
                raise self._error(index, position, f"{problem}. Write one of {options}.")
            chosen.append(choice)
        return np.array(chosen, dtype=np.str_)

    def _cells(self, position: int) -> list[str]:
        return [row.cells[position] if position < len(row.cells) else "" for row in self._rows]

    def _place(self, index: int, position: int) -> str:
        return (
            f"{self._name}, line {self._rows[index].line}, column {quote(self._titles[position])}"
        )

    def _error(self, index: int, position: int, problem: str) -> DataError:
        return DataError(f"{self._place(index, position)}: {problem}")

    def _find(self, column: str) -> int:
        found = [i for i, title in self._titles.items() if fold(title) == fold(column)]
        if not found:
            raise DataError(
                f"{self._name} has no column {quote(column)}. Its columns are "
                f"{listing(self.columns)}. Use one of these names, or correct the header."
            )
        if len(found) > 1:
            raise DataError(
                f"{self._name}: columns {found[0] + 1} and {found[1] + 1} are both named "
                f"{quote(column)}. Rename one of them."
            )
        return found[0]

    def _only_numeric(self) -> int:
        found = list(self._titles) if len(self._titles) == 1 else self._numeric_positions()
        if len(found) == 1:
            return found[0]
        raise DataError(
            f"{self._name} has {'several columns' if found else 'no column'} of numbers. "
            f"Name the one to use: {listing(self.numeric_columns() or self.columns)}."
        )

    def _numeric_positions(self) -> list[int]:
        if self._numeric is None:
            self._numeric = [i for i in self._titles if self._is_numeric(i)]
        return self._numeric

    def _is_numeric(self, position: int) -> bool:
        cells = self._cells(position)
        if len(self._titles) > 1 and (
            _LABEL_NAME.fullmatch(fold(self._titles[position]))
            or all(map(_COMPACT_DATE.fullmatch, cells))
            or (position in self._unnamed and position == min(self._titles))
        ):
            return False
        balance = numbers = 0
        for cell in cells:
            if isinstance(cell, Uncalculated) or parse(cell):
                balance, numbers = balance + 1, numbers + 1
            elif not is_missing(cell):
                balance -= 1
        return numbers > 0 and balance >= 0

    def _implied_mark(self, position: int, numerals: list[Numeral]) -> str:
        """The decimal mark of a column whose own cells do not prove one."""
        doubts = [i for i, numeral in enumerate(numerals) if numeral.point != numeral.comma]
        if not doubts:
            return "."
        cells = self._cells(position)
        marks = {_commonest_mark(map(parse, self._cells(i))) for i in self._numeric_positions()}
        if len(proven := [mark for mark in marks if mark]) == 1:
            return proven[0]
        if not proven and self._delimiter == "," and not any("," in cell for cell in cells):
            return "."
        point, comma, _ = numerals[doubts[0]]
        raise self._error(
            doubts[0],
            position,
            f"{quote(cells[doubts[0]])} is ambiguous. Give --decimal . to read it as {point:g}, "
            f"or --decimal , to read it as {comma:g}.",
        )


def _commonest_mark(numerals: Iterable[Numeral | None]) -> str | None:
    marks = Counter(numeral.mark for numeral in numerals if numeral and numeral.mark)
    return marks.most_common(1)[0][0] if marks else None


def _why_not_a_number(cell: str) -> str:
    if isinstance(cell, Uncalculated):
        return "the formula has no saved result. Open the workbook in a spreadsheet and save it."
    problem = f"{quote(cell)} is not a finite number" if cell.strip('"') else "the cell is empty"
    return f"{problem}. Enter a number or delete the row."
