"""Putting a history in the order of its dates, so that no decision sees its future."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from brojax.base.text import printable
from brojax.records.columns import find_dates, timeline
from brojax.tables import Table
from brojax.tables.grid import Column
from brojax.tables.moments import DAY, read_moments


def oldest_first(rows: Any) -> Any:
    """The rows, sorted by their dates if they have any. Rows of one date keep their order."""
    dated = dict(_dates(rows))
    known = {name: times[times == times] for name, times in dated.items()}
    if not dated or any((times[1:] >= times[:-1]).all() for times in known.values()):
        return rows
    falling = [name for name, times in known.items() if (times[1:] <= times[:-1]).all()]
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
    return rows.iloc[order] if hasattr(type(rows), "iloc") else _taken(rows, order)


def _taken(rows: Any, order: np.ndarray) -> Any:
    return rows.take(order) if hasattr(type(rows), "column_names") else rows[order]


def _dates(rows: Any) -> Iterator[tuple[Any, np.ndarray]]:
    """The dates that label the rows, under None, or else each column of dates under its name."""
    if isinstance(rows, Table):
        position = find_dates(rows, None)
        if position is not None and (times := timeline(rows, position)[1]) is not None:
            yield rows.titles[position], times
        return
    labels: list[Any] = []
    if hasattr(type(rows), "iloc"):
        labels = [rows.index.get_level_values(level) for level in range(rows.index.nlevels)]
    elif hasattr(type(rows), "coords"):
        labels = [own for own in rows.coords.values() if own.dims == rows.dims[:1]]
    for own in labels:
        if (times := _as_dates(own)) is not None:
            yield None, times
            return
    names = getattr(rows, "column_names", getattr(rows, "columns", None))
    names = getattr(getattr(rows, "dtype", None), "names", None) if names is None else names
    for name in () if names is None else names:
        if (times := _as_dates(rows[name])) is not None:
            yield name, times


def _as_dates(column: Any) -> np.ndarray | None:
    """Values that sort as the column's dates do, if it holds dates."""
    values = np.asarray(column)
    if values.ndim != 1 or not len(values):
        return None
    if values.dtype.kind == "M" or all(hasattr(value, "strftime") for value in values):
        return values
    if values.dtype.kind not in "OUT":
        return None
    days, seconds, _ = read_moments(Column.of(list(map(str, values))), None, None)
    readings = [each + np.nan_to_num(seconds) / DAY for each in days.values()]
    # Where days and months could be swapped, the right reading has the smaller steps.
    times = min(readings, key=lambda own: np.nansum(np.abs(np.diff(own))))
    return times if np.isfinite(times).mean() > 0.5 else None
