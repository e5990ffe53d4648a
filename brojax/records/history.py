"""Every item's sales on one calendar, with what is known of the coming days."""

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
        """Those of the items that have a row."""
        return [name for name, fault in self.items.items() if not fault]

    @property
    def faults(self) -> dict[str, str]:
        """Why each of the others has none."""
        return {name: str(fault) for name, fault in self.items.items() if fault}

    def window(self, start: int, end: int, ahead: int) -> "History":
        """What was known before the day `end`: of later days, only their conditions."""
        return self._replace(
            first=self.first + start,
            sold=self.sold[:, start:end],
            sold_out=self.sold_out[:, start:end],
            prices=self.prices[:, np.arange(start, end + ahead).clip(max=end - 1)],
            conditions=self.conditions.take(slice(None), slice(start, end + ahead)),
        )


class _Group(NamedTuple):
    """One item's rows, the day of each, and its arrays by day. `values` is by column and day."""

    part: Table
    rows: np.ndarray
    sales: np.ndarray | None
    prices: np.ndarray
    values: np.ndarray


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
    keys, known = (table._find_all(own) if own else [] for own in (by, using))
    reader = DemandReader(table, keys, prices=(cost, price), using=known, **flags)
    if clash := set(known) & {*keys, reader.date, reader.column, reader.stock, *reader.items}:
        raise DataError(
            f"{quote(table.titles[min(clash)])} holds the dates, the items, the stock or the "
            "sales, and --using takes columns that are known beforehand. Leave it out."
        )
    columns = [KnownColumn(table, position) for position in known]
    past = int(min(reader.last_day - reader.first_day + 1, last or np.inf))
    days = np.arange(1 - past, ahead + 1) + int(reader.last_day)
    count = (groups.codes(table, keys).max() + 1) * max(len(reader.items), 1)
    if count * len(days) * (4 + sum(len(own.categories) or 1 for own in columns)) > MAX_CELLS:
        raise DataError(
            f"{counted(count, 'item')} by {counted(len(days), 'day')} are too many to hold. "
            "Give --last N, or split the file."
        )

    def read(part: Table, item: int | None = None) -> _Group:
        return _read_group(reader, columns, days, ahead, part, item)

    found = groups.split(table, keys, False, read, reader.items)
    sound = {name: own for name, own in found.items() if isinstance(own, _Group)}
    values, implied = _completed(columns, sound, days, past) if sound else ([], [])
    for column, own in zip(columns, values, strict=False):
        seen = np.unique(own[:, :past][np.isfinite(own[:, :past])])
        if len(seen) < 2 and (own[:, past:, None] != seen).all(-1).any() and not column.categories:
            log.warning(
                f"{quote(column.title)} never varied on past days, so its effect is unknown."
            )
        for (name, group), coming in zip(sound.items(), own[:, past:], strict=True):
            try:
                kinds = seen if column.categories else seen[:0]
                column.refuse_unknown(group.part, group.rows, coming, kinds, days[-1] + 1 - ahead)
            except DataError as error:
                found[name] = error if found[name] is group else found[name]
    for name in (name for name, own in sound.items() if own.sales is None):
        found[name] = DataError("It has no day with a quantity yet, so its demand is unknown.")
        if groups.EMPTY in name.labels:  # Such rows only give the coming days' conditions.
            del found[name]
    kept = np.array([isinstance(found.get(name), _Group) for name in sound], bool)
    if not kept.any():
        raise next(iter(found.values()))
    items = [own for own in found.values() if isinstance(own, _Group)]
    sales = np.array([own.sales for own in items])
    variables = [column.variables(own[kept]) for column, own in zip(columns, values, strict=True)]
    return History(
        tuple(table.titles[i] for i in keys) + ("item",) * bool(reader.items),
        {name: None if isinstance(own, _Group) else own for name, own in found.items()},
        int(days[0]),
        sales[..., 0],
        sales[..., 1] > 0,
        np.array([own.prices for own in items]),
        joined(variables, (len(items), len(days))),
        _reading(table, reader, days[:past], len(found), columns, implied),
    )


def _read_group(
    reader: DemandReader,
    columns: Sequence[KnownColumn],
    days: np.ndarray,
    ahead: int,
    part: Table,
    item: int | None,
) -> _Group:
    rows = reader.days_of(part).astype(int)
    values = np.array([own.daily(part, rows - days[0], len(days)) for own in columns])
    past, sales = rows <= reader.last_day, None
    if (column := reader.column if item is None else item) is not None and reader.blank is None:
        # An item's cells are empty before it was first sold, and on days not yet counted.
        counted_days = rows[~part._missing(column)]
        past = (rows >= counted_days.min(initial=2**31)) & (
            rows <= counted_days.max(initial=-(2**31))
        )
    if not past.any():
        return _Group(part, rows, sales, np.zeros(0), values)
    record, sales = reader.sales(part[past], item), np.full((len(days) - ahead, 2), np.nan)
    assert record.days is not None and reader.prices is not None
    if not np.diff(record.days).all():
        twice = np.flatnonzero(rows == record.days[np.diff(record.days).argmin()])[1]
        problem = "is that day's second row. Delete one, or give --each-row sale to add them up."
        part._refuse(np.arange(len(part)) == twice, reader.date or 0, problem)
    places = record.days.astype(int) - days[0]
    sales[places[places >= 0]] = record.values[places >= 0]
    if (sold := sales[:, 0] > 0).any() and sales[sold, 1].all():
        raise DataError(
            "Every day with sales sold out, so the data set no limit to demand. Stock more for "
            "some days, and then decide again."
        )
    prices, checked = reader.prices.on(part, item, rows, days), slice(-max(ahead, 1), None)
    reader.prices.check(part, rows, days[checked], prices[checked])
    return _Group(part, rows, sales, prices, values)


def _completed(
    columns: Sequence[KnownColumn], sound: dict[Name, _Group], days: np.ndarray, past: int
) -> tuple[list[np.ndarray], list[bool]]:
    """Each column by group and day, and whether its empty cells were taken for none."""
    if not columns:
        return [], []
    has_row = np.array([np.isin(days, own.rows) for own in sound.values()])
    labels = np.array([["", *name.labels] for name in sound]).T
    shops = [np.unique(own, return_inverse=True)[1] for own in labels]
    every = np.stack([own.values for own in sound.values()], 1)
    pairs = [own.completed(v, has_row, past, shops) for own, v in zip(columns, every, strict=True)]
    return [values for values, _ in pairs], [implied for _, implied in pairs]


def _reading(
    table: Table,
    reader: DemandReader,
    days: np.ndarray,
    items: int,
    columns: Sequence[KnownColumn],
    implied: Sequence[bool],
) -> str:
    first, last = days[[0, -1]].astype("M8[D]")
    source = "a row for each sale of one"
    if reader.column is not None:
        source = "column " + ", ".join(table.titles[i] for i in reader.items[:4] or [reader.column])
        source += ", ..." * (len(reader.items) > 4) + ", added up by day" * reader.is_log
    notes = [f"{counted(items, 'item')} over {counted(len(days), 'day')}, {first} to {last}"]
    notes[0] += f", from {source}"
    notes += [f"every {title} together (see --by)" for title in reader.pooled]
    if titles := [own.title for own, none in zip(columns, implied, strict=True) if none]:
        notes.append(f"an empty cell of {listing(titles)} means none")
    return "; ".join(notes)
