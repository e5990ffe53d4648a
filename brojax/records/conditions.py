"""Columns that are known beforehand, such as a forecast or a promotion, as numbers for each day."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brojax.records import columns
from brojax.records.record import DECIMALS
from brojax.tables import DataError, Table
from brojax.tables.cells import fold
from brojax.tables.messages import listing, quote
from brojax.tables.numerals import is_missing

MAX_CATEGORIES = 50  # In one column. Each becomes a variable, whose effect needs days to learn.
MAX_VARIABLES = 100  # Numbers, flags and categories together. The fit's time grows as their cube.
_CLOSED = re.compile("(is )?(closed|shut|closure)")
_OPEN = re.compile("(is )?open")


class Conditions(NamedTuple):
    """A variable for each number, flag or category.

    Attributes:
        values: By item, day and variable. NaN is unknown.
        column: For each variable, the number of the column that it came from.
        marks: For each variable, whether it marks a kind of day with 1, and other days with 0.
        closing: For each variable, the value that its name says is a closing day, or else NaN.
    """

    values: np.ndarray
    column: np.ndarray
    marks: np.ndarray
    closing: np.ndarray

    def take(self, items: slice | np.ndarray, days: slice = slice(None)) -> "Conditions":
        """The conditions of some items, on some days."""
        return self._replace(values=self.values[:, days][items])


class KnownColumn:
    """One column of `--using`: numbers, yes and no, or categories.

    Attributes:
        categories: If it holds categories, their texts by code, and then "" for none of them.
    """

    def __init__(self, table: Table, position: int) -> None:
        self.position, self.title = position, table.titles[position]
        self.categories: list[str] = []
        self._meanings: np.ndarray | None = None  # The number for each label, if it holds texts.
        column = table.whole.columns[position]
        if column.holds_numbers:
            return
        if not column.sample:
            raise DataError(f"{table.name}: column {quote(self.title)} is empty. Leave it out.")
        texts = column.labels.texts
        blank = np.array([is_missing(text) and fold(text) != "none" for text in texts])
        answers = [columns.ANSWERS.get(fold(text)) for text in texts]
        if all(empty or answer is not None for answer, empty in zip(answers, blank, strict=True)):
            self._meanings = np.where(blank, np.nan, np.array(answers, float))
            return
        if len(texts) > MAX_CATEGORIES:
            raise DataError(
                f"{table.name}: column {quote(self.title)} has {len(texts):,} different texts, "
                f"over the limit of {MAX_CATEGORIES} categories. Group them, or leave it out."
            )
        self._meanings = np.where(blank, np.nan, np.arange(len(texts)))
        self.categories = [*texts, ""]

    def daily(self, part: Table, places: np.ndarray, days: int) -> np.ndarray:
        """A group's value on each of so many days: its rows' mean, or the last row's category.

        Args:
            places: The index of each row's day. Rows outside the days are left out.
        """
        column = part.column(self.position)
        if self._meanings is None:
            values = column.numbers(blank=np.nan)
        else:
            values = self._meanings[column.labels().codes]
        kept = np.isfinite(values) & (places >= 0) & (places < days)
        by_day = np.full(days, np.nan)
        if self.categories:
            by_day[places[kept]] = values[kept]
            return by_day
        counts = np.bincount(places[kept], minlength=days)
        sums = np.bincount(places[kept], values[kept], days)
        return np.divide(sums, counts, out=by_day, where=counts > 0).round(DECIMALS)

    def completed(
        self, values: np.ndarray, has_row: np.ndarray, past: int, groupings: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, bool]:
        """Fill in what other groups or an empty cell imply, and say whether empty cells mean none.

        Args:
            values, has_row: By group and day.
            past: The number of days before the coming ones.
            groupings: Ways to number the groups, such as by shop. The first way in which groups of
                one number always agree, as they do on the weather, lets them share their values.
        """
        filled = np.isfinite(values)
        for numbers in groupings:
            low, high = np.full((2, numbers.max() + 1, values.shape[1]), np.nan)
            np.fmin.at(low, numbers, values)
            np.fmax.at(high, numbers, values)
            rows = np.zeros(low.shape, int)
            np.add.at(rows, numbers, has_row)
            if not (low < high).any() and not _marks_items(filled, has_row, low[numbers]):
                values, has_row = low[numbers], rows[numbers] > 0
                break
        blank = np.isnan(values) & has_row
        # Where no cell says 0 or no, a column of promotions or events leaves usual days empty.
        mostly_blank = 2 * blank[:, :past].sum() > has_row[:, :past].sum()
        is_yes_no = self._meanings is not None and not self.categories
        none = len(self.categories) - 1 if self.categories else 0
        means_none = bool(
            blank.any() and (mostly_blank or is_yes_no) and not (values == none).any()
        )
        if means_none:
            values = np.where(blank, none, values)
        return values, means_none

    def refuse_unknown(
        self, part: Table, row_days: np.ndarray, coming: np.ndarray, seen: np.ndarray, first: int
    ) -> None:
        """Raise at a coming day with no value, or with a category that no past day had.

        Args:
            row_days: The day of each of the group's rows.
            coming: The group's values from the day `first` on.
            seen: The values that any group had on past days.
        """
        unknown = ~np.isin(coming, seen) if self.categories else np.isnan(coming)
        if not unknown.any():
            return
        day = int(first + unknown.argmax())
        date = np.datetime64(day, "D")
        remedy = f"--using needs its value for {date}. Fill it in, or order for fewer days."
        problem = remedy
        if self.categories and len(seen):
            known = [text for code in seen if (text := self.categories[int(code)])]
            problem = f"was never seen before {date}. Write one of {listing(known)}."
        part.column(self.position).refuse(row_days == day, problem, if_empty=remedy)
        raise DataError(
            f"{part.name} has no row for {date}, and --using needs its {quote(self.title)}. "
            "Add a row for each coming day with its quantity empty, or order for fewer days."
        )

    def variables(self, values: np.ndarray) -> Conditions:
        """The column's values by item and day as one variable, or as a flag for each category."""
        known = values[np.isfinite(values)]
        values = values[..., None]
        marks, closing = True, np.nan
        if self.categories:
            values = np.where(np.isnan(values), np.nan, values == np.unique(known))
        else:
            marks = self._meanings is not None or bool(np.isin(known, (0, 1)).all())
            name = columns.words(self.title)
            if marks and _CLOSED.fullmatch(name):
                closing = 1
            elif marks and _OPEN.fullmatch(name):
                closing = 0
        count = values.shape[-1]
        return Conditions(
            values, np.zeros(count, int), np.full(count, marks), np.full(count, closing)
        )


def _marks_items(filled: np.ndarray, has_row: np.ndarray, shared: np.ndarray) -> bool:
    """Whether cells stay empty both beside filled ones and on most days, as for promotions.

    Such a column marks single items, so its values must not be `shared` with the others.
    """
    blank = has_row & ~filled
    return bool((blank & np.isfinite(shared)).any() and np.isnan(shared[has_row]).mean() > 0.5)


def joined(parts: Sequence[Conditions], shape: tuple[int, ...]) -> Conditions:
    """The variables of several columns, or of none, for so many items and days."""
    if (count := sum(len(part.column) for part in parts)) > MAX_VARIABLES:
        raise DataError(
            f"--using gives {count:,} numbers and categories, over the limit of {MAX_VARIABLES}. "
            "Name fewer columns."
        )
    empty = Conditions(np.zeros((*shape, 0)), np.zeros(0, int), np.zeros(0, bool), np.zeros(0))
    numbered = [part._replace(column=part.column + number) for number, part in enumerate(parts)]
    return Conditions(*(np.concatenate(field, -1) for field in zip(empty, *numbered, strict=True)))
