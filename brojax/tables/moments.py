"""What cells say as dates and times of day.

A column has few shapes, such as `00/00/0000 0:00 PM`. Each shape is worked out once, and then the
digits of all its cells are read together.
"""

from typing import NamedTuple

import numpy as np

from brojax.tables.grid import Column
from brojax.tables.shapes import Shape, parse_shape

ORDERS = "dmy", "mdy", "ymd"
DAY = 86_400  # Seconds.
TO_YEAR, TO_MONTH, TO_DAY = 1, 2, 3  # The values of `Moments.precision`.

_MAX_DIGITS = 6  # Of one field. A fraction of a second is read to the microsecond.
_PIVOT_YEAR = 69  # Two-digit years run from 1969 to 2068, as in `strptime`.
_FIRST_YEAR, _END_YEAR = 1600, 2400  # Four digits outside these are taken for no year.
_SPREADSHEET_EPOCH = 25_569  # 1 January 1970, in a spreadsheet's count of days.
# The ranges in which a bare number is a date. They do not overlap, so its size tells its kind.
_COMPACT_DATES = 1.8e7, 2.2e7  # As in 20240131, from the year 1800 to 2199.
_SPREADSHEET_DAYS = 2e4, 7e4  # From 1954 to 2091.
_UNIX_SECONDS = 1e8, 5e9  # From 1973 to 2128.
_UNIX_MILLISECONDS = 1e11, 5e12


class Moments(NamedTuple):
    """Cells as points in local time. A time zone is ignored.

    Attributes:
        readings: For each of the `ORDERS` that the cells allow, the days since 1970, or NaN where
            there is no date. Orders that give the same days are listed once.
        seconds: Since midnight, or NaN.
        precision: How many of year, month and day the cell gives.
    """

    readings: dict[str, np.ndarray]
    seconds: np.ndarray
    precision: np.ndarray

    @property
    def days(self) -> np.ndarray:
        """The first of the readings, which is enough to tell which cells are dates."""
        return next(iter(self.readings.values()))

    def take(self, rows: np.ndarray) -> "Moments":
        readings = {order: days[rows] for order, days in self.readings.items()}
        return Moments(readings, self.seconds[rows], self.precision[rows])


def read_moments(column: Column, numbers: np.ndarray | None, order: str | None) -> Moments:
    """Read each cell as a date, a time of day, or both.

    Args:
        numbers: The values of the cells that are numbers, if those may stand for dates.
        order: One of `ORDERS`, or None to try each.
    """
    shapes, digits, starts = column.shapes()
    codes, texts = shapes.distinct
    fields = {name: np.full(len(codes), np.nan, np.float32) for name in "Ymdabc"}
    seconds = np.full(len(codes), np.nan)
    year_may_lead = False
    rows_by_shape = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    for text, rows in zip(texts, rows_by_shape, strict=True):
        if (shape := parse_shape(text)) is None:
            continue
        values = _read_fields(shape, digits, starts[rows])
        for name in values.keys() & fields.keys():
            fields[name][rows] = values[name]
        if shape.month:
            fields["m"][rows] = shape.month
        if "H" in values:
            seconds[rows] = _time_of_day(values, shape.half)
        if "c" in values and values["c"].max() < 100:
            year_may_lead = True

    unordered = ~np.isnan(fields["a"])
    has_month = unordered | ~np.isnan(fields["m"])
    has_day = unordered | ~np.isnan(fields["d"])
    precision = TO_YEAR + has_month.astype(int) + has_day
    days = _days(fields["Y"], fields["m"], fields["d"])
    if numbers is not None and not np.isnan(numbers).all():
        rows = np.flatnonzero(~np.isnan(numbers))
        days[rows], seconds[rows], precision[rows] = _from_numbers(numbers[rows])
    if not unordered.any():
        return Moments({"ymd": days}, seconds, precision)

    possible = ORDERS if year_may_lead else ORDERS[:2]
    readings = {}
    for tried in [order] if order else possible:
        year, month, day = (fields["abc"[tried.index(part)]] for part in "ymd")
        readings[tried] = np.fmax(days, _days(year, month, day))
    return Moments(_likeliest(readings), seconds, precision)


def _read_fields(shape: Shape, digits: np.ndarray, starts: np.ndarray) -> dict[str, np.ndarray]:
    """The value of each field, for the cells of one shape that begin at these bytes."""
    values = {}
    for name, (start, end) in shape.spans.items():
        ones = start - 1 if name == "f" else end - 1  # Where the digit for units is, or would be.
        places = range(start, min(end, start + _MAX_DIGITS))
        terms = (digits[starts + place] * 10.0 ** (ones - place) for place in places)
        values[name] = sum(terms, np.zeros(len(starts)))
    return values


def _time_of_day(values: dict[str, np.ndarray], half: str) -> np.ndarray:
    """Seconds since midnight, or NaN for a time that does not exist."""
    hour = values["H"]
    minute, second, fraction = (values.get(name, 0.0) for name in "MSf")
    valid = (hour <= 24) & (minute < 60) & (second <= 60)
    if half:
        hour = hour % 12 + (12 if half == "p" else 0)
    return np.where(valid, 3600 * hour + 60 * minute + second + fraction, np.nan)


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Days since 1970, or NaN for a date that does not exist. An absent month or day is the 1st."""
    year = np.where(year < 100, year + np.where(year < _PIVOT_YEAR, 2000, 1900), year)
    month, day = np.nan_to_num(month, nan=1), np.nan_to_num(day, nan=1)
    valid = (year >= _FIRST_YEAR) & (year < _END_YEAR) & (month >= 1) & (month <= 12) & (day >= 1)
    calendar = np.arange(np.datetime64(f"{_FIRST_YEAR}-01"), np.datetime64(f"{_END_YEAR}-02"))
    month_starts = calendar.astype("M8[D]").astype(float)
    months = np.where(valid, 12 * (year - _FIRST_YEAR) + month - 1, 0).astype(int)
    days = month_starts[months] + day - 1
    return np.where(valid & (days < month_starts[months + 1]), days, np.nan)


def _from_numbers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The days, seconds and precision of numbers that stand for dates.

    Those are 2024, 202401 and 20240131, a spreadsheet's count of days, and Unix times.
    """

    def within(numbers: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
        return (numbers >= bounds[0]) & (numbers < bounds[1])

    six_digits = (values > 1e5) & (values < 1e6)
    precision = np.select([values < 1e4, six_digits], [TO_YEAR, TO_MONTH], TO_DAY)
    compact = np.choose(precision - 1, [values * 1e4 + 101, values * 100 + 1, values])  # YYYYMMDD
    is_compact = within(compact, _COMPACT_DATES) & (values % 1 == 0)
    parts = compact // 1e4, compact // 100 % 100, compact % 100
    days = _days(*(np.where(is_compact, part, np.nan) for part in parts))
    unix_time = np.select(
        [within(values, kind) for kind in (_SPREADSHEET_DAYS, _UNIX_SECONDS, _UNIX_MILLISECONDS)],
        [np.round((values - _SPREADSHEET_EPOCH) * DAY), values, values / 1000],
        np.nan,
    )
    return np.fmax(days, unix_time // DAY), unix_time % DAY, precision


def _likeliest(readings: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The orders that read the most cells, without duplicates.

    A two-digit year in first place is kept only if it makes the dates span less time.
    """
    counts = {order: np.isfinite(days).sum() for order, days in readings.items()}
    kept: dict[str, np.ndarray] = {}
    for order, days in readings.items():
        if counts[order] < max(counts.values()):
            continue
        known = days[np.isfinite(days)]
        others = [other[np.isfinite(other)] for other in kept.values()]
        if order == "ymd" and any(np.ptp(known) >= np.ptp(other) for other in others if len(other)):
            continue
        if not any(np.array_equal(known, other) for other in others):
            kept[order] = days
    return kept
