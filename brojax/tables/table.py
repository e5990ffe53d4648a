"""The data rows of a file, whose columns are read by name."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from brojax.tables.cells import fold
from brojax.tables.messages import DataError, listing
from brojax.tables.view import ColumnView
from brojax.tables.whole import WholeTable


class Table:
    """The data rows of a file, from `read_table`. A column is checked when it is asked for.

    `table[10:20]` is a table of those rows, and an array of row numbers or flags selects too.
    """

    def __init__(
        self, whole: WholeTable, rows: np.ndarray | None = None, grouped_by: Sequence[int] = ()
    ) -> None:
        self.whole = whole  # All the file's rows. Every selection shares it, and what it has read.
        self.name = whole.name
        self.titles = whole.titles
        self.grouped_by = grouped_by  # For the rows of one group, the columns that define it.
        self._rows = np.arange(len(whole.lines)) if rows is None else rows

    @property
    def columns(self) -> tuple[str, ...]:
        """The header names, trimmed. A column without one is "column N"."""
        return tuple(self.titles.values())

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: slice | Sequence[int] | np.ndarray) -> "Table":
        if isinstance(rows, str | int):
            raise TypeError("Select rows with a slice or an array, and a column with .numbers().")
        return Table(self.whole, self._rows[rows], self.grouped_by)

    def numeric_columns(self) -> tuple[str, ...]:
        """The columns that mostly hold numbers, other than dates and row labels."""
        self.whole.warn_of_empty_columns()
        return tuple(self.titles[position] for position in self.whole.numeric_positions)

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
        view = self.column(self._only_numeric() if column is None else self.whole.find(column))
        if ragged:
            view = view.trimmed()
        return view.numbers(minimum=minimum, above=above)

    def choices(self, column: str, allowed: Iterable[str]) -> NDArray[np.str_]:
        """Return a text column with each cell spelled as in `allowed`, whatever its case."""
        view = self.column(self.whole.find(column))
        spelling = {fold(choice): choice for choice in allowed}
        codes, texts = view.labels()
        wrong = np.array([fold(text) not in spelling for text in texts], bool)[codes]
        remedy = f"Write one of {listing(list(spelling.values()))}."
        view.refuse(wrong, f"is not allowed. {remedy}", if_empty=remedy)
        return np.array([spelling.get(fold(text), "") for text in texts], np.str_)[codes]

    def column(self, position: int) -> ColumnView:
        """The column at a position from 0, to read as dates, durations, labels or numbers."""
        return ColumnView(self.whole, position, self._rows)

    def _only_numeric(self) -> int:
        """The position of the only column, or of the only one that holds numbers."""
        found = list(self.titles) if len(self.titles) == 1 else self.whole.numeric_positions
        if len(found) == 1:
            return found[0]
        raise DataError(
            f"{self.name} has {'several columns' if found else 'no column'} of numbers. "
            f"Name the one to use: {listing(self.numeric_columns() or self.columns)}."
        )
