"""A queue's columns as numbers: lengths of time, times of day, and times of arrival."""

import re
from typing import NamedTuple

import numpy as np

from brojax.records import columns, visits
from brojax.records.dates import checked_days, find_dates
from brojax.records.loads import TOO_BUSY, Times
from brojax.tables import Table
from brojax.tables.durations import UNITS
from brojax.tables.moments import DAY
from brojax.tables.view import ColumnView

_SUFFIXES = {"seconds": "s|secs?|seconds", "minutes": "mins?|minutes", "hours": "h|hours"}
_MILLISECONDS = "ms", "millis", "milliseconds"
_FAR = 1e4  # Visits are set this many times their length apart, which no lull comes near.
# Shares of the steps from row to row that go back in time. Shuffled rows have about a half.
_NEWEST_FIRST = 0.75
_OLDEST_FIRST = 0.25


class Arrivals(NamedTuple):
    """When each row's customer came. If they are `dated`, the times are seconds since 1970."""

    times: Times
    dated: bool


def read_lengths(column: ColumnView, unit: str | None, blank: float | None = None) -> Times:
    """Lengths of time, down to the column's last filled cell.

    Args:
        unit: That of plain numbers, unless the column's name ends in one.
        blank: NaN to allow empty cells.
    """
    column = column.trimmed()
    if column.whole.holds_numbers or not column.whole.sample:
        values = column.numbers(minimum=0, blank=blank)
        suffix = columns.words(column.title).rpartition(" ")[2]
        if suffix in _MILLISECONDS:
            return Times(values / 1000, 1.0)
        named = (name for name, pattern in _SUFFIXES.items() if re.fullmatch(pattern, suffix))
        unit = next(named, unit)
        return Times(values, np.nan if unit is None else UNITS[unit])
    seconds, ambiguous = column.durations()
    needed = column.filled() | (blank is None)
    column.refuse(
        np.isnan(seconds) & needed,
        "is not a length of time such as 90, 1:30 or 0:01:30. Write them all one way, "
        "or for clock times give --service START,END.",
    )
    if not ambiguous[needed].all():
        return Times(seconds, 1.0)
    if unit is None:
        return Times(seconds, 1.0, ambiguous=True)
    return Times(seconds, 1.0 if unit == "seconds" else 60.0)  # As m:ss, or else as h:mm.


def read_clock(column: ColumnView, unit: str | None) -> Times:
    """Times of day in seconds, or plain numbers, down to the column's last filled cell."""
    if column.whole.holds_numbers:
        return read_lengths(column, unit)
    column = column.trimmed()
    seconds = column.moments().seconds
    column.refuse(np.isnan(seconds), "has no time of day, such as 9:05 or 9:05:30.")
    return Times(seconds, 1.0)


def read_arrival_times(
    table: Table, position: int, date: str | None, unit: str | None, mean_service: float
) -> Arrivals:
    """Times of arrival on one scale, which runs on across days and visits.

    Args:
        date: The name of a column of dates, for times of day that have none.
    """
    clock = read_clock(table.column(position), unit)
    table = table[: len(clock.values)]
    column = table.column(position)
    if column.whole.holds_numbers:
        return _from_numbers(column, clock, mean_service)
    has_dates = np.isfinite(column.moments().days).any()
    date_position = position if has_dates else find_dates(table, date)
    if date_position is None:
        return Arrivals(Times(_across_days(clock.values), 1.0), dated=False)
    dates = table.column(date_position)
    moments = dates.moments()
    # If all rows have one date, it does no harm that its day and month could be swapped.
    one_day = all(np.ptp(days) == 0 for days in moments.readings.values())
    days = moments.days if one_day else checked_days(dates)
    return Arrivals(Times(DAY * days + clock.values, 1.0), dated=True)


def _from_numbers(column: ColumnView, clock: Times, mean_service: float) -> Arrivals:
    """Plain numbers are a spreadsheet's or Unix's timestamps, or else a stopwatch's readings."""
    times, moments = clock.values, column.moments()
    stamps = DAY * moments.readings["ymd"] + moments.seconds
    # A spreadsheet's count of days could be seconds since midnight, if the server could cope.
    counts_days = mean_service > TOO_BUSY * np.median(np.diff(np.sort(times), prepend=0))
    if np.isfinite(stamps).all() and (times.min() > DAY or counts_days):
        return Arrivals(Times(stamps, 1.0), dated=True)
    # A stopwatch starts again at each visit.
    offsets = _FAR * np.ptp(times) * np.cumsum(visits.restarts(times))
    return Arrivals(Times(times + offsets, clock.scale), dated=False)


def _across_days(seconds: np.ndarray) -> np.ndarray:
    """Times of day with no dates. A jump of half their range, against the order, is a new day."""
    steps = np.diff(seconds, prepend=seconds[0])
    half_range = np.ptp(seconds) / 2
    if np.mean(steps < 0) > _NEWEST_FIRST:
        return seconds - DAY * np.cumsum(steps > half_range)
    in_order = np.sum(steps < 0) <= max(_OLDEST_FIRST * len(steps), 1)
    mornings = (steps < -half_range) & in_order
    return seconds + DAY * np.cumsum(mornings | visits.restarts(seconds))
