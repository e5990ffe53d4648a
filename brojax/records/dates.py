"""Finding the column of dates, and reading it as days and as an order of the rows."""

import re

import numpy as np

from brojax.records.columns import GLANCE, role
from brojax.tables import DataError, Table
from brojax.tables.grid import Column
from brojax.tables.messages import quote
from brojax.tables.moments import DAY, read_moments
from brojax.tables.view import ColumnView


def find_dates(table: Table, name: str | None) -> int | None:
    """The position of the column named, or else of the one with the most precise dates, if any."""
    if name is not None:
        return table.whole.find(name)

    def find() -> int | None:
        precision = {i: _date_precision(table, i) for i in table.titles}
        dated = [i for i in table.titles if precision[i]]
        return max(
            dated, key=lambda i: (precision[i], role(table.titles[i]) == "date"), default=None
        )

    return table.whole.remember("dates", find)


def _date_precision(table: Table, position: int) -> int:
    """How many of year, month and day a column gives, or 0 if it mostly holds no dates."""
    column = table.column(position)
    sample, kind = column.whole.sample, role(column.title)
    if not any(character.isdigit() for cell in sample[:GLANCE] for character in cell):
        return 0
    if not column.whole.holds_numbers:
        moments = read_moments(Column.of(sample), None, table.whole.date_order)
    elif kind == "date" or (not kind and position not in table.whole.numeric_positions):
        moments = column.moments()
    else:
        return 0
    known = np.isfinite(moments.days)
    return int(moments.precision[known].max()) if known.mean() >= 0.5 else 0


def find_periods(table: Table) -> int | None:
    """The position of a column that labels periods without dates, as "day" does with 1, 2, 3."""
    for column in map(table.column, table.titles):
        if role(column.title) == "date":
            sample = column.whole.sample
            if sample and all(re.search(r"\d", cell) for cell in sample):
                return column.position
    return None


def checked_days(column: ColumnView) -> np.ndarray:
    """Each row's day, or an error at the first date that is unreadable or has two readings."""
    (order, days), *others = column.moments().readings.items()
    problem = "is not a date. Write it as 2025-05-31, or name the column of dates with --date."
    column.refuse(np.isnan(days), problem)
    for other_order, other_days in others:
        if (differ := days != other_days).any():
            row = differ.argmax()
            one, other = (np.datetime64(int(reading[row]), "D") for reading in (days, other_days))
            raise DataError(
                f"{column.place(row)}: {quote(column.cell(row))} is ambiguous. Give --date-order "
                f"{order} to read it as {one}, or --date-order {other_order} to read it as {other}."
            )
    return days


def timeline(table: Table, position: int | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Each row's time in days, and keys that sort the rows. Either is None if it is not known.

    Dates with two readings give no times. They give keys if one reading has the rows in order
    already, with the oldest or the newest first.
    """
    if position is None:
        return None, None
    moments = table.column(position).moments()
    readings = [days + np.nan_to_num(moments.seconds) / DAY for days in moments.readings.values()]
    if np.isnan(readings[0]).any():
        return None, None
    if all(np.array_equal(times, readings[0]) for times in readings):
        return readings[0], readings[0]
    for times in readings:
        first_rows = np.sort(np.unique(times, return_index=True)[1])
        if (np.diff(times[first_rows]) > 0).all():
            return None, times
    return None, next((times for times in readings if (np.diff(times) <= 0).all()), None)
