"""Which day each row of a table of demand belongs to."""

import numpy as np

from brojax.records.calendar import period_of, warn_of_midnight
from brojax.records.dates import checked_days, find_dates, find_periods
from brojax.tables import Table
from brojax.tables.moments import TO_DAY
from brojax.tables.view import ColumnView


class Dating:
    """The column that tells a table's days apart, by dates or by labels such as 1, 2, 3.

    Args:
        name: That of the column. By default it is found.
        day_starts: The hour before which a row counts on the day before.

    Attributes:
        position: Of the column, or None if there is none.
        labelled: Whether it holds labels, and no dates.
        exact: Whether it holds dates that give the day, so that the calendar applies.
        period: What one of its dates stands for, such as "day" or "week".
        days: For each row of the table, a number that is equal on the same day, or None if nothing
            gives one. It is unchecked: a bad date is NaN, and an ambiguous one is guessed.
    """

    def __init__(self, table: Table, name: str | None, day_starts: float | None) -> None:
        self.day_starts = day_starts
        self.position = find_dates(table, name)
        self.labelled = self.exact = self._timed = False
        self.period = "day"
        self.days = self._read_dates(table)
        if self.days is None:
            self.days = self._read_labels(table, named=name is not None)

    def column(self, table: Table) -> ColumnView:
        """The column itself, which must exist, in the table or in a group of its rows."""
        assert self.position is not None
        return table.column(self.position)

    def checked_days(self, table: Table) -> np.ndarray:
        """The day that each row counts on, or an error at a date that is not clear."""
        return checked_days(self.column(table)) - self.is_early(table)

    def is_early(self, table: Table) -> np.ndarray:
        """Which rows come before the day starts, and so count on the day before."""
        if not self.day_starts or not self._timed:
            return np.zeros(len(table), bool)
        return self.column(table).moments().seconds < 3600 * self.day_starts

    def _read_dates(self, table: Table) -> np.ndarray | None:
        if self.position is None:
            return None
        moments = self.column(table).moments()
        known = np.isfinite(moments.days)
        if not known.any():
            return None
        self.exact = bool(moments.precision[known].max() == TO_DAY)
        self.period = period_of(moments.readings.values())
        # A spreadsheet stores a plain date as midnight, which is then no time of day.
        self._timed = bool(np.nan_to_num(moments.seconds).any())
        if self.day_starts is None:
            warn_of_midnight(moments.seconds)
        return moments.days - self.is_early(table)

    def _read_labels(self, table: Table, named: bool) -> np.ndarray | None:
        if not named:
            self.position = find_periods(table)
        if self.position is None:
            return None
        self.labelled = True
        labels = self.column(table).labels().codes
        # Labels that come round again may be weekdays or days of the month.
        return labels.astype(float) if named or (np.diff(labels) >= 0).all() else None
