"""Every item's sales on one calendar, with what is known of the coming days."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from brojax.base.text import counted
from brojax.records import groups
from brojax.records.conditions import Conditions, KnownColumn, joined
from brojax.records.demand import DemandReader
from brojax.records.groups import Name
from brojax.records.prices import Amount, check_prices
from brojax.tables import DataError, Table
from brojax.tables.messages import listing, log, quote

MAX_CELLS = 100_000_000  # Items by days by variables, which then take under a gigabyte.
_BASE_VARIABLES = 4  # The sales, whether they sold out, the cost and the price.
_SHOWN = 4  # Names of columns that fit in the reading.


class History(NamedTuple):
    """Arrays by item and day. `prices` and `conditions` run on through the coming days.

    Attributes:
        by: What the labels in the items' names stand for.
        items: Every item's name, and its fault if it has one. Only the others have a row.
        first: The first day, in days since 1970.
        sold: NaN where it is unknown.
        sold_out: Where demand was at least `sold`.
        prices: The cost and then the price, on a last axis.
    """

    by: tuple[str, ...]
    items: dict[Name, ValueError | None]
    first: int
    sold: np.ndarray
    sold_out: np.ndarray
    prices: np.ndarray
    conditions: Conditions
    reading: str

    @property
    def names(self) -> list[str]:
        """The names of the items that have a row in the arrays."""
        return [name for name, fault in self.items.items() if not fault]

    @property
    def faults(self) -> dict[str, str]:
        """The other items' names, each with the reason why it has no row."""
        return {name: str(fault) for name, fault in self.items.items() if fault}

    def window(self, start: int, end: int, ahead: int) -> "History":
        """The days from `start` to before `end`, and only the conditions of those `ahead`."""
        return self._replace(
            first=self.first + start,
            sold=self.sold[:, start:end],
            sold_out=self.sold_out[:, start:end],
            prices=self.prices[:, np.arange(start, end + ahead).clip(max=end - 1)],
            conditions=self.conditions.take(slice(None), slice(start, end + ahead)),
        )


class _Group(NamedTuple):
    """One item's part of the history.

    Attributes:
        part, row_days: Its rows of the table, and the day of each.
        sales: By past day, what was sold and whether it sold out. None if it has no quantity yet.
        prices: By day, the cost and the price.
        known: By column of `using` and day, its values.
    """

    part: Table
    row_days: np.ndarray
    sales: np.ndarray | None
    prices: np.ndarray
    known: np.ndarray


def read_history(
    table: Table,
    ahead: int,
    *,
    by: str | Sequence[str] | None = None,
    using: str | Sequence[str] = (),
    cost: Amount,
    price: Amount,
    last: int | None = None,
    **flags: Any,
) -> History:
    """The `last` days up to the latest with a quantity, and so many days `ahead` of it.

    The flags are those of `DemandReader`. If every item has a fault, the first is raised.
    """
    if isinstance(cost, int | float) and isinstance(price, int | float):
        check_prices(cost, price)
    if isinstance(by, str) and groups.positions(table, by)[1]:
        raise ValueError("--ahead already follows the weekday. Leave weekday out of --by.")
    keys = table.whole.find_all(by) if by else []
    known = table.whole.find_all(using) if using else []
    reader = DemandReader(table, keys, prices=(cost, price), using=known, **flags)
    taken = {*keys, reader.dating.position, reader.column, reader.stock, *reader.items}
    if clash := [position for position in known if position in taken]:
        raise DataError(
            f"{quote(table.titles[min(clash)])} holds the dates, the items, the stock or the "
            "sales, and --using takes columns that are known beforehand. Leave it out."
        )
    columns = [KnownColumn(table, position) for position in known]
    past = int(min(reader.last_day - reader.first_day + 1, last or np.inf))
    days = np.arange(1 - past, ahead + 1) + int(reader.last_day)
    _refuse_large(groups.count(table, keys) * max(len(reader.items), 1), len(days), columns)

    read = functools.partial(_read_group, reader, columns, days, ahead)
    found: dict[Name, _Group | ValueError] = groups.split(table, keys, False, read, reader.items)
    readable = {name: group for name, group in found.items() if isinstance(group, _Group)}
    if not readable:
        raise next(fault for fault in found.values() if isinstance(fault, ValueError))
    values, means_none = _complete(columns, readable, days, past)
    found |= _check_coming_days(columns, values, readable, days, past)
    for name, group in readable.items():
        if group.sales is None:
            found[name] = DataError("It has no day with a quantity yet, so its demand is unknown.")
            if groups.EMPTY in name.labels:  # Such rows only give the coming days' conditions.
                del found[name]

    items = [group for group in found.values() if isinstance(group, _Group)]
    faults = {name: fault for name, fault in found.items() if isinstance(fault, ValueError)}
    if not items:
        raise next(iter(faults.values()))
    kept = np.array([name in found and name not in faults for name in readable])
    variables = [
        column.variables(cells[kept]) for column, cells in zip(columns, values, strict=True)
    ]
    sales = np.array([group.sales for group in items])
    titles = [table.titles[position] for position in keys]
    if reader.items:
        titles.append("item")
    return History(
        by=tuple(titles),
        items={name: faults.get(name) for name in found},
        first=int(days[0]),
        sold=sales[..., 0],
        sold_out=sales[..., 1] > 0,
        prices=np.array([group.prices for group in items]),
        conditions=joined(variables, (len(items), len(days))),
        reading=_reading(table, reader, days[:past], len(found), means_none),
    )


def _refuse_large(items: int, days: int, columns: Sequence[KnownColumn]) -> None:
    variables = _BASE_VARIABLES + sum(len(column.categories) or 1 for column in columns)
    if items * days * variables > MAX_CELLS:
        raise DataError(
            f"{counted(items, 'item')} by {counted(days, 'day')} are too many to hold. "
            "Give --last N, or split the file."
        )


def _read_group(
    reader: DemandReader,
    columns: Sequence[KnownColumn],
    days: np.ndarray,
    ahead: int,
    part: Table,
    item: int | None = None,
) -> _Group:
    """One item's arrays over the `days`, of which the last so many are `ahead`."""
    row_days = reader.dating.checked_days(part).astype(int)
    known = np.array([column.daily(part, row_days - days[0], len(days)) for column in columns])
    past = _past_rows(reader, part, item, row_days)
    if not past.any():
        return _Group(part, row_days, None, np.zeros(0), known)
    record = reader.sales(part[past], item)
    assert record.days is not None and reader.prices is not None
    if not (steps := np.diff(record.days)).all():
        second_row = np.flatnonzero(row_days == record.days[steps.argmin()])[1]
        problem = "is that day's second row. Delete one, or give --each-row sale to add them up."
        reader.dating.column(part).refuse(np.arange(len(part)) == second_row, problem)
    places = record.days.astype(int) - days[0]
    sales = np.full((len(days) - ahead, 2), np.nan)
    sales[places[places >= 0]] = record.values[places >= 0]
    if (sold := sales[:, 0] > 0).any() and sales[sold, 1].all():
        raise DataError(
            "Every day with sales sold out, so the data set no limit to demand. Stock more for "
            "some days, and then decide again."
        )
    prices = reader.prices.on(part, item, row_days, days)
    ordered_for = slice(-max(ahead, 1), None)
    reader.prices.check(part, row_days, days[ordered_for], prices[ordered_for])
    return _Group(part, row_days, sales, prices, known)


def _past_rows(
    reader: DemandReader, part: Table, item: int | None, row_days: np.ndarray
) -> np.ndarray:
    """Which of an item's rows are of days whose sales are known."""
    position = reader.column if item is None else item
    if position is None or reader.blank is not None:
        return row_days <= reader.last_day
    # An item's cells are empty before it was first sold, and on days not yet counted.
    counted_days = row_days[~part.column(position).missing()]
    if not len(counted_days):
        return np.zeros(len(part), bool)
    return (row_days >= counted_days.min()) & (row_days <= counted_days.max())


def _complete(
    columns: Sequence[KnownColumn], items: dict[Name, _Group], days: np.ndarray, past: int
) -> tuple[list[np.ndarray], list[str]]:
    """Each column's values by item and day, and the names of those where empty means none."""
    if not columns:
        return [], []
    has_row = np.array([np.isin(days, group.row_days) for group in items.values()])
    # The items are first taken all together, and then by each of the labels in their names.
    labels = np.array([["", *name.labels] for name in items]).T
    groupings = [np.unique(level, return_inverse=True)[1] for level in labels]
    known = np.stack([group.known for group in items.values()], 1)
    completed, means_none = [], []
    for column, given in zip(columns, known, strict=True):
        values, implied = column.completed(given, has_row, past, groupings)
        completed.append(values)
        if implied:
            means_none.append(column.title)
    return completed, means_none


def _check_coming_days(
    columns: Sequence[KnownColumn],
    completed: Sequence[np.ndarray],
    items: dict[Name, _Group],
    days: np.ndarray,
    past: int,
) -> dict[Name, DataError]:
    """The first fault of each item whose conditions on a coming day are not known."""
    faults: dict[Name, DataError] = {}
    for column, values in zip(columns, completed, strict=True):
        before, coming = values[:, :past], values[:, past:]
        seen = np.unique(before[np.isfinite(before)])
        if len(seen) < 2 and not column.categories and not np.isin(coming, seen).all():
            log.warning(
                f"{quote(column.title)} never varied on past days, so its effect is unknown."
            )
        for (name, group), ahead in zip(items.items(), coming, strict=True):
            try:
                column.refuse_unknown(group.part, group.row_days, ahead, seen, days[0] + past)
            except DataError as error:
                faults.setdefault(name, error)
    return faults


def _reading(
    table: Table, reader: DemandReader, days: np.ndarray, items: int, means_none: Sequence[str]
) -> str:
    """How the file was read, in one line."""
    first, last = days[[0, -1]].astype("M8[D]")
    source = "a row for each sale of one"
    if reader.column is not None:
        positions = reader.items or [reader.column]
        source = "column " + ", ".join(table.titles[i] for i in positions[:_SHOWN])
        if len(positions) > _SHOWN:
            source += ", ..."
        if reader.is_log:
            source += ", added up by day"
    extent = f"{counted(items, 'item')} over {counted(len(days), 'day')}, {first} to {last}"
    notes = [f"{extent}, from {source}"]
    notes += [f"every {title} together (see --by)" for title in reader.pooled]
    if means_none:
        notes.append(f"an empty cell of {listing(means_none)} means none")
    return "; ".join(notes)
