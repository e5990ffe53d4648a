"""One column of a table's selected rows: what its cells say, and errors that name a cell."""

import numpy as np

from brojax.tables.cells import Uncalculated
from brojax.tables.durations import Durations
from brojax.tables.messages import DataError, log, quote
from brojax.tables.moments import Moments
from brojax.tables.whole import Labels, WholeTable

_FEWEST_FOR_TOTAL = 5  # Among fewer positive values, the last is too often the sum by chance.
_ROUNDING = 2e-9  # The relative error of a total that was written with about ten digits.


class ColumnView:
    """What `Table.column` returns. Every array has an entry for each selected row.

    Attributes:
        position, title: Where the column is in the file, and its name.
        whole: The same column over all the file's rows, which is what shows its kind.
    """

    def __init__(self, table: WholeTable, position: int, rows: np.ndarray) -> None:
        self.position = position
        self.title = table.titles[position]
        self.whole = table.columns[position]
        self._table = table
        self._rows = rows

    def trimmed(self) -> "ColumnView":
        """The column without the rows after its last filled cell."""
        end = np.flatnonzero(self.filled()).max(initial=0) + 1
        return ColumnView(self._table, self.position, self._rows[:end])

    def lines(self) -> np.ndarray:
        """Each cell's line in the file."""
        return self._table.lines[self._rows]

    def filled(self) -> np.ndarray:
        """Which cells are not empty."""
        return self.whole.cells.filled[self._rows]

    def missing(self) -> np.ndarray:
        """Which cells are empty, or hold a stand-in such as NA in place of a number."""
        return self.whole.missing[self._rows]

    def labels(self) -> Labels:
        """The cells as categories, whose codes are the same in every selection."""
        codes, texts = self.whole.labels
        return Labels(codes[self._rows], texts)

    def moments(self) -> Moments:
        """The cells as dates and times of day, unchecked."""
        return self.whole.moments.take(self._rows)

    def durations(self) -> Durations:
        """The cells as lengths of time, unchecked."""
        return self.whole.durations.take(self._rows)

    def unchecked_numbers(self) -> np.ndarray:
        """The cells as numbers or NaN, with a guess wherever the decimal mark is ambiguous."""
        return self.whole.numerals.guess(self._rows)

    def numbers(
        self,
        *,
        minimum: float | None = None,
        above: float | None = None,
        blank: float | None = None,
        if_empty: str = "Enter a number or delete the row.",
    ) -> np.ndarray:
        """The cells as finite numbers in one unit, or a `DataError` at the first bad cell.

        Args:
            minimum, above: Every value must be at least the first, and greater than the second.
            blank: The value of a missing cell. By default such a cell is refused.
            if_empty: The remedy that the refusal of an empty cell gives.
        """
        point = self.whole.numerals.point[self._rows]
        comma = self.whole.numerals.comma[self._rows]
        absent = np.isnan(point) & np.isnan(comma)
        if absent.any():
            wrong = absent if blank is None else absent & ~self.missing()
            problem = "is not a finite number. Enter a number or delete the row."
            self.refuse(wrong, problem, if_empty)
        mark = self._table.decimal_mark(self.position)
        if not mark and (ambiguous := ~absent & (point != comma)).any():
            first = ambiguous.argmax()
            self.refuse(
                ambiguous,
                f"is ambiguous. Give --decimal . to read it as {point[first]:g}, or --decimal , "
                f"to read it as {comma[first]:g}.",
            )
        values = comma if mark == "," else point
        faults = self._faults(values, mark, minimum, above)
        if (faulty := np.any(list(faults.values()), 0) & ~absent).any():
            first = faulty.argmax()
            self.refuse(faulty, next(problem for problem, rows in faults.items() if rows[first]))
        values[absent] = blank
        self._warn_of_total(values)
        return values

    def place(self, row: int | np.integer) -> str:
        """The file, line and column of a cell, as a message starts with them."""
        line = self._table.lines[self._rows[row]]
        return f"{self._table.name}, line {line}, column {quote(self.title)}"

    def cell(self, row: int | np.integer) -> str:
        """The text of a cell."""
        return self.whole.cells[self._rows[row]]

    def refuse(
        self, wrong: np.ndarray, problem: str, if_empty: str = "Fill it or delete the row."
    ) -> None:
        """Raise `DataError` at the first row that is flagged as `wrong`, if there is one.

        Args:
            problem: The words that follow the cell's text, such as "is not a date."
            if_empty: The remedy to give instead, if that cell is empty.
        """
        if not wrong.any():
            return
        row = wrong.argmax()
        place, cell = self.place(row), self.cell(row)
        if isinstance(cell, Uncalculated):
            raise DataError(
                f"{place}: the formula has no saved result. Open the workbook in a spreadsheet "
                "and save it."
            )
        if cell.strip('"'):
            raise DataError(f"{place}: {quote(cell)} {problem}")
        raise DataError(f"{place}: the cell is empty. {if_empty}")

    def _faults(
        self, values: np.ndarray, mark: str | None, minimum: float | None, above: float | None
    ) -> dict[str, np.ndarray]:
        """Each problem that a number may have, in words, with the rows that have it."""
        units = self.whole.numerals.unit[self._rows]
        first_unit = units[(units > 0).argmax()] if len(units) else 0
        symbol = self.whole.numerals.units[first_unit]
        # A bare number may stand among amounts of money, but among percentages only 0 may.
        other_unit = (units != first_unit) & ((units > 0) | ((symbol == "%") & (values != 0)))
        misfit = np.isnan(values)
        faults = {
            f"does not fit the decimal mark '{mark}'. Retype it, or set --decimal.": misfit,
            "is too large. Correct it or delete the row.": np.isinf(values),
            f"is not in {symbol} as other cells are. Use one unit in the column.": other_unit,
        }
        if minimum is not None:
            faults[f"must be at least {minimum:g}. Correct it or delete the row."] = (
                values < minimum
            )
        if above is not None:
            faults[f"must be greater than {above:g}. Correct it or delete the row."] = (
                values <= above
            )
        return faults

    def _warn_of_total(self, values: np.ndarray) -> None:
        """Warn if the file's last value is the sum of all those above it."""
        if np.sum(values > 0) < _FEWEST_FOR_TOTAL:
            return
        if self._rows[0] != 0 or self._rows[-1] != len(self._table.lines) - 1:
            return
        with np.errstate(all="ignore"):
            is_total = abs(values.sum() / values[-1] - 2) < _ROUNDING
        if is_total:
            log.warning(
                f"{self.place(-1)}: {quote(self.cell(-1))} is the sum of the cells above it, and "
                "is read as data. Delete the row if it is a total."
            )
