"""Putting a history in the order of its dates, so that no decision sees its future."""

import warnings
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from brojax.base.text import printable
from brojax.records.dates import find_dates, timeline
from brojax.records.record import Record
from brojax.tables import Table
from brojax.tables.grid import Column
from brojax.tables.moments import DAY, read_moments


class _Times(NamedTuple):
    """When each row was.

    Attributes:
        order: Values that sort as the dates do.
        settled: Whether they are the dates themselves, and not a guess at day and month.
    """

    order: np.ndarray
    settled: bool


def oldest_first(rows: Any) -> Any:
    """The rows, sorted by their dates if they have any. Rows of one date keep their order."""
    dated = {name: times.order for name, times in _dates(rows)}
    known = {name: times[times == times] for name, times in dated.items()}
    if not dated or any(map(_rises, known.values())):
        return rows
    falling = [name for name, times in known.items() if _rises(times[::-1])]
    name = (falling or list(dated))[0]
    if len(known[name]) < len(rows):
        raise ValueError(
            "The rows are not oldest first, and some have no date to sort by. Fill in those dates, "
            "or leave their rows out."
        )
    if not falling and name is not None:
        warnings.warn(
            f"The rows were sorted by the dates in {printable(repr(name))}. If those do not say "
            "when each row happened, leave that column out.",
            stacklevel=3,
        )
    order = np.argsort(dated[name], stable=True)
    if hasattr(type(rows), "iloc"):
        return rows.iloc[order]
    return rows.take(order) if hasattr(type(rows), "column_names") else rows[order]


def days_of(rows: Any) -> np.ndarray | None:
    """The date of each of these rows, which are oldest first, or None if any is not known."""
    if isinstance(rows, Record):
        return None if rows.days is None else _as_days(rows.days)
    for _, (times, settled) in _dates(rows):
        if settled and (times == times).all() and _rises(times):
            return _as_days(times)
    return None


def _as_days(times: np.ndarray) -> np.ndarray | None:
    if times.dtype.kind == "M":
        return times.astype("M8[D]")
    if times.dtype.kind != "O":
        return np.floor(times).astype(int).astype("M8[D]")
    try:  # Through text, so that a time keeps the date of its own zone.
        return np.array([time.strftime("%Y-%m-%d") for time in times], "M8[D]")
    except ValueError:  # Such as 30 February, in a climate model's calendar.
        return None


def _rises(times: np.ndarray) -> bool:
    return bool((times[1:] >= times[:-1]).all())


def _dates(rows: Any) -> Iterator[tuple[Hashable, _Times]]:
    """The dates that label the rows, under None, or else each column of dates under its name."""
    if isinstance(rows, Table):
        position = find_dates(rows, None)
        days, order = timeline(rows, position)
        if position is not None and order is not None:
            yield rows.titles[position], _Times(order, days is not None)
        return
    indexes = []
    if hasattr(type(rows), "iloc"):
        indexes = [rows.index.get_level_values(level) for level in range(rows.index.nlevels)]
    elif hasattr(type(rows), "coords"):
        indexes = [index for index in rows.coords.values() if index.dims == rows.dims[:1]]
    for index in indexes:
        if (times := _as_times(index)) is not None:
            yield None, times
            return
    names = getattr(rows, "column_names", getattr(rows, "columns", None))
    if names is None:
        names = getattr(getattr(rows, "dtype", None), "names", None) or ()
    for name in names:
        if (times := _as_times(rows[name])) is not None:
            yield name, times


def _as_times(column: object) -> _Times | None:
    """None unless the column holds dates."""
    values = np.asarray(column)
    if values.ndim != 1 or not len(values):
        return None
    if values.dtype.kind == "M" or all(hasattr(value, "strftime") for value in values):
        has_days = values.dtype.kind == "M" or hasattr(values[0], "year")  # Not times of day alone.
        return _Times(values, has_days)
    if values.dtype.kind not in "OUT":
        return None
    days, seconds, _ = read_moments(Column.of(list(map(str, values))), None, None)
    readings = [reading + np.nan_to_num(seconds) / DAY for reading in days.values()]
    # Where days and months could be swapped, the right reading has the smaller steps.
    times = min(readings, key=lambda reading: np.nansum(np.abs(np.diff(reading))))
    return _Times(times, len(readings) == 1) if np.isfinite(times).mean() > 0.5 else None
