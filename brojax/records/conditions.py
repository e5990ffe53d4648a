"""Columns that are known beforehand, such as a forecast or a promotion, as numbers for each day."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brojax.records import columns
from brojax.tables import DataError, Table
from brojax.tables.cells import fold
from brojax.tables.messages import listing, quote
from brojax.tables.numerals import is_missing

MAX_CATEGORIES = 50
MAX_VARIABLES = 100  # Numbers, flags and categories together. The fit's time grows as their cube.
_CLOSED, _OPEN = re.compile("(is )?(closed|shut|closure)"), re.compile("(is )?open")


class Conditions(NamedTuple):
    """A variable for each number, flag or category.

    Attributes:
        values: By item, day and variable. NaN is unknown.
        column: For each variable, the number of the column that it came from.
        marks: For each, whether it marks a kind of day with 1, and other days with 0.
        closing: For each, the value that its name says is a closing day, or else NaN.
    """

    values: np.ndarray
    column: np.ndarray
    marks: np.ndarray
    closing: np.ndarray

    def take(self, items: slice | np.ndarray, days: slice = slice(None)) -> "Conditions":
        return self._replace(values=self.values[:, days][items])


class KnownColumn:
    """One column of `--using`: numbers, yes and no, or categories.

    Attributes:
        categories: Their texts by code, if it holds any.
    """

    def __init__(self, table: Table, position: int) -> None:
        self.position, self.title = position, table.titles[position]
        self.categories: list[str] = []
        self._meanings = None  # Of each of its texts, unless they are numbers.
        if table._holds_numbers(position):
            return
        if not table._sample(position):
            raise DataError(f"{table.name}: column {quote(self.title)} is empty. Leave it out.")
        texts = table._labels(position)[1]
        blank = np.array([is_missing(text) and fold(text) != "none" for text in texts])
        answers = [columns.ANSWERS.get(fold(text)) for text in texts]
        if all(
            answer is not None for answer, empty in zip(answers, blank, strict=True) if not empty
        ):
            self._meanings = np.where(blank, np.nan, np.array(answers, float))
            return
        if len(texts) > MAX_CATEGORIES:
            raise DataError(
                f"{table.name}: column {quote(self.title)} has {len(texts):,} different texts, "
                f"over the limit of {MAX_CATEGORIES} categories. Group them, or leave it out."
            )
        self._meanings = np.where(blank, np.nan, np.arange(len(texts)))
        self.categories = [*texts, ""]

    def daily(self, part: Table, rows: np.ndarray, days: int) -> np.ndarray:
        """A group's value on each day, given each row's: the mean, or the last row's category."""
        if self._meanings is None:
            values = part._values(self.position, blank=np.nan)
        else:
            values = self._meanings[part._labels(self.position)[0]]
        kept, found = np.isfinite(values) & (rows >= 0) & (rows < days), np.full(days, np.nan)
        counts = np.bincount(rows[kept], minlength=days)
        if self.categories:
            found[rows[kept]] = values[kept]
            return found
        sums = np.bincount(rows[kept], values[kept], days)
        return np.divide(sums, counts, out=found, where=counts > 0).round(9)

    def completed(
        self, values: np.ndarray, has_row: np.ndarray, past: int, shops: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, bool]:
        """Fill in what other groups or an empty cell imply, and say whether empty cells mean none.

        Args:
            values, has_row: By group and day.
            past: The number of days before the coming ones.
            shops: Ways to number the groups. Where those of one number always agree, as on the
                weather, they share their values.
        """
        filled = np.isfinite(values)
        for numbers in shops:
            low, high = np.full((2, numbers.max() + 1, values.shape[1]), np.nan)
            np.fmin.at(low, numbers, values)
            np.fmax.at(high, numbers, values)
            rows = np.zeros(low.shape, int)
            np.add.at(rows, numbers, has_row)
            if not (low < high).any() and not self._marks_items(filled, has_row, low[numbers]):
                values, has_row = low[numbers], rows[numbers] > 0
                break
        blank = np.isnan(values) & has_row
        # Where no cell says 0 or no, a column of promotions or events leaves usual days empty.
        rare = 2 * blank[:, :past].sum() > has_row[:, :past].sum()
        only_yes = self._meanings is not None and not self.categories
        none = len(self.categories) - 1 if self.categories else 0
        if implied := bool(blank.any() and (rare or only_yes) and not (values == none).any()):
            values = np.where(blank, none, values)
        return values, implied

    @staticmethod
    def _marks_items(filled: np.ndarray, has_row: np.ndarray, shared: np.ndarray) -> bool:
        """Whether cells stay empty both beside filled ones and on whole days, as for promotions."""
        blank = has_row & ~filled
        return bool(
            (blank & np.isfinite(shared)).any() and 2 * np.isnan(shared[has_row]).mean() > 1
        )

    def refuse_unknown(
        self, part: Table, rows: np.ndarray, coming: np.ndarray, seen: np.ndarray, first: int
    ) -> None:
        """Raise at a coming day with no value, or with a category that no past day had.

        Args:
            rows: The day of each of the group's rows.
            coming: The group's values from the day `first` on.
            seen: All groups' values on past days.
        """
        new = np.isnan(coming) | (~np.isin(coming, seen) if self.categories else False)
        if not new.any():
            return
        day, known = int(first + new.argmax()), [self.categories[int(n)] for n in seen]
        date = np.datetime64(day, "D")
        problem = (
            f"was never seen before {date}. Write one of {listing(list(filter(None, known)))}."
        )
        remedy = f"--using needs its value for {date}. Fill it in, or order for fewer days."
        part._refuse(rows == day, self.position, problem if known else remedy, remedy)
        raise DataError(
            f"{part.name} has no row for {date}, and --using needs its {quote(self.title)}. "
            "Add a row for each coming day with its quantity empty, or order for fewer days."
        )

    def variables(self, values: np.ndarray) -> Conditions:
        """With a flag for each category."""
        known = values[np.isfinite(values)]
        if self.categories:
            flags = values[..., None] == np.unique(known)
            found, marks = np.where(np.isnan(values)[..., None], np.nan, flags), True
        else:
            found, marks = values[..., None], bool(np.isin(known, (0, 1)).all())
            marks |= self._meanings is not None
        name, closing = columns.words(self.title), np.nan
        if marks and not self.categories:
            closing = 1 if _CLOSED.fullmatch(name) else 0 if _OPEN.fullmatch(name) else np.nan
        return Conditions(found, *(np.full(found.shape[-1], own) for own in (0, marks, closing)))


def joined(parts: Sequence[Conditions], shape: tuple[int, ...]) -> Conditions:
    """The variables of several columns, or of none, for so many items and days."""
    empty = Conditions(np.zeros((*shape, 0)), np.zeros(0, int), np.zeros(0, bool), np.zeros(0))
    numbered = [own._replace(column=own.column + n) for n, own in enumerate(parts)]
    if (count := sum(len(own.column) for own in parts)) > MAX_VARIABLES:
        raise DataError(
            f"--using gives {count:,} numbers and categories, over the limit of {MAX_VARIABLES}. "
            "Name fewer columns."
        )
    return Conditions(*(np.concatenate(own, -1) for own in zip(empty, *numbered, strict=True)))
