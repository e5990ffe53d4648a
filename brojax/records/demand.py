"""Demand for each day, from a table of days or from a log of sales."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from brojax.base.text import counted, figure
from brojax.records import columns, periods, quantity, refunds
from brojax.records import stock as stocks
from brojax.records.calendar import POLICIES, Calendar, refuse_long_break
from brojax.records.dates import timeline
from brojax.records.dating import Dating
from brojax.records.mixtures import check_mixture
from brojax.records.prices import Amount, Prices
from brojax.records.record import DECIMALS, Record
from brojax.records.sales import detect_log, refuse_copies
from brojax.records.seasons import Seasons
from brojax.tables import DataError, Table
from brojax.tables.messages import listing

_ROW_KINDS = "day", "sale", "unit"
_IF_EMPTY = "Enter a number, or give --empty-as-zero if it means that none were sold."


class _Daily(NamedTuple):
    """A group's dates, sales and stock for each day, and notes on how they were found."""

    days: np.ndarray | None
    sold: np.ndarray
    stock: np.ndarray | None
    notes: list[str]


def demand_record(sold: np.ndarray) -> Record:
    """A record of these sales, on days when nothing ran out."""
    return Record(np.column_stack([sold, 0 * sold]), ("sold", "sold out"))


def read_demand(table: Table, **flags: Any) -> Record:
    """The demand in a whole table. The flags are those of `DemandReader`."""
    reader = DemandReader(table, **flags)
    if reader.items:
        raise ValueError("One problem takes one column of demand. Make a problem for each.")
    return reader(table)


class DemandReader:
    """Settles what a file's columns and rows mean. Call it on the table, or on a group of it.

    The arguments that are not listed are the command's flags of the same names.

    Args:
        by: The positions of the columns that split the table into groups.
        prices: The cost and price, if the file is to give either.
        using: The positions of columns that are known beforehand. Unless it is None, the rows after
            the last quantity are coming days, and a log's days without a row all count as 0.

    Attributes:
        column: The position of the demand, or None if each row is a sale of one.
        items: The positions of the columns of demand, if there are several.
        is_log: Whether each row is a sale, and not a day.
        blank: The value of an empty cell of demand, or None if such a cell is refused.
        pooled: The names of columns that might mark groups, but that are not split by.
        first_day, last_day: With `using`, the earliest day, and the latest that has a quantity.
    """

    def __init__(
        self,
        table: Table,
        by: Sequence[int] = (),
        *,
        column: str | Sequence[str] | None = None,
        date: str | None = None,
        stock: str | None = None,
        each_row: str | None = None,
        missing_days: str | None = None,
        empty_as_zero: bool = False,
        day_starts: float | None = None,
        pool: bool = False,
        prices: tuple[Amount, Amount] | None = None,
        using: Sequence[int] | None = None,
    ) -> None:
        _check_flags(column, each_row, missing_days, day_starts)
        self.by = by
        self.blank = 0.0 if empty_as_zero else None
        self.stock = None if stock is None else table.whole.find(stock)

        # What a row is.
        self.dating = Dating(table, date, day_starts)
        days = self.dating.days
        self.period = "day" if missing_days == "zero" and self.dating.exact else self.dating.period
        self.is_log, share_days = detect_log(table, by, self.dating, each_row)

        # What the columns hold.
        named = [] if column is None else table.whole.find_all(column)
        self.column = named[0] if named else None
        self.items = named if len(named) > 1 else []
        if self.items and self.stock is not None:
            raise ValueError("--stock is one item's, so it takes only one name in --column.")
        self.prices = Prices(table, *prices, named) if prices else None
        price_columns = self.prices.positions if self.prices else []
        taken = [self.dating.position, self.stock, *price_columns, *(using or ()), *self.items]
        if column is None and each_row != "unit":
            countable = days is not None and not each_row
            self.column = quantity.choose(table, [*by, *taken], self.is_log, countable)
        taken.append(self.column)
        self.is_log |= self.column is None
        self._statuses = refunds.find_statuses(table, [*by, *taken]) if self.is_log else []

        # From here on, the coming days are left out.
        if using is not None:
            days = self._require_dates(table)
            self.first_day = np.nanmin(days)
            self.last_day = self._last_day(table, days)
            past = ~(days > self.last_day)
            table, days = table[past], days[past]
            if missing_days is None:
                refuse_long_break(np.unique(days[np.isfinite(days)]))
                missing_days = "zero" if self.is_log else None

        # Whether anything speaks against that reading.
        dates = days if self.dating.exact else None
        if not each_row:
            self._check_rows(table, days, allow_gaps=missing_days is not None, pool=pool)
        self.pooled: list[str] = []
        if not pool:
            shared = np.nan_to_num(days) if share_days and days is not None else None
            used = [*taken, *self._statuses]
            self.pooled = check_mixture(table, by, used, shared, sold=self.column, dates=dates)
        if self.is_log and self.column is not None and not (column or each_row):
            quantity.require_clear_name(table, self.column)

        # Which days count.
        self._adds_up = self.is_log or missing_days in ("zero", "closed")
        self._calendar = None if dates is None else self._make_calendar(table, dates, missing_days)
        if days is None and (self._adds_up or each_row == "sale"):
            raise DataError(f"{table.name} has no column of dates. Name one with --date.")

        if share_days and self.column is not None and not each_row:
            refuse_copies(table, by, days, self.column)
        if self.stock is None and self.column is not None and not self.is_log:
            stocks.warn_of_stockouts(table, self.column)

    def __call__(self, table: Table, item: int | None = None) -> Record:
        """A group's record, for one of the `items` if there are several."""
        record = self.sales(table, item)
        if self.prices is None:
            return record
        if record.days is None:  # All the rows are then priced as one day.
            row_days, days = np.zeros(len(table)), np.zeros(len(record))
        else:
            row_days, days = self.dating.checked_days(table), record.days
        prices = self.prices.on(table, item, row_days, days)
        self.prices.check(table, row_days, days[-1:], prices[-1:])
        return dataclasses.replace(record, prices=prices)

    def sales(self, table: Table, item: int | None = None) -> Record:
        """A group's record, without its prices."""
        position = self.column if item is None else item
        if position is None:
            sold = np.ones(len(table))
            source = f"from {len(table):,} rows, each a sale of one"
        else:
            column = table.column(position)
            minimum = None if self.is_log else 0  # A log's refunds are negative.
            sold = column.numbers(minimum=minimum, blank=self.blank, if_empty=_IF_EMPTY)
            source = f"in column {column.title}"
            if self.is_log:
                source = f"from {len(table):,} sales {source}"
        stock = None if self.stock is None else stocks.levels(table.column(self.stock))
        by_day = self._add_up if self._adds_up else self._put_in_order
        days, sold, stock, notes = by_day(table, sold, stock)
        notes += [f"every {title} together (see --by)" for title in self.pooled]
        sold_out = np.zeros(len(sold))
        if self.stock is not None and stock is not None:
            sold_out, note = stocks.sold_out(table, self.stock, sold, stock)
            notes.append(note)
        head = (
            f"{counted(len(sold), self.period)} {source}, at {figure(sold.mean())} a {self.period}"
        )
        values, reading = np.column_stack([sold, sold_out]), "; ".join([head, *notes])
        return Record(values, ("sold", "sold out"), days, reading, period=self.period)

    def _require_dates(self, table: Table) -> np.ndarray:
        """Each row's day, or an error if the rows have no daily dates to order ahead by."""
        if self.dating.days is None or not self.dating.exact:
            raise DataError(
                f"{table.name} has no column of dates, which --ahead needs. Name one with --date, "
                f"with dates such as 2025-05-31. Its columns are {listing(table.columns)}."
            )
        if self.period != "day":
            raise DataError(
                f"{table.name} has a row for each {self.period}, and --ahead orders for days. "
                "Leave it out, or give --missing-days zero if none were sold between the rows."
            )
        return self.dating.days

    def _last_day(self, table: Table, days: np.ndarray) -> float:
        """The latest day on which some item has a quantity."""
        filled = np.isfinite(days)
        if self.column is not None:
            filled &= ~np.all([table.column(i).missing() for i in self.items or [self.column]], 0)
        if not filled.any():
            raise DataError(f"{table.name} has no day with a quantity. Add the days so far.")
        return float(days[filled].max())

    def _check_rows(
        self, table: Table, days: np.ndarray | None, allow_gaps: bool, pool: bool
    ) -> None:
        """Raise if the rows are neither periods nor sales. Without dates, settle their period."""
        amounts = [self.stock, self.column]
        used = [*amounts, self.dating.position]
        if days is None or self.dating.labelled:
            if not self.is_log:
                self.period = periods.find_period(table, self.by, amounts)
        elif not self.is_log:
            periods.check_dates(table, days, used, self.period, allow_gaps)
        elif not pool and np.nanmin(days) == np.nanmax(days):
            periods.refuse_summary(table, used)
        elif self.column is None:
            periods.refuse_even_beat(table, self.dating.column(table).moments().seconds)

    def _make_calendar(self, table: Table, dates: np.ndarray, policy: str | None) -> Calendar:
        """Settle which days are each group's, and what a day without a row means."""
        readings = [dates]
        if self.dating.day_starts:
            readings.append(dates + self.dating.is_early(table))
        self._seasons = Seasons(table, self.by, readings)
        if policy is None and not self.is_log and self.column is not None:
            # Where no row says 0, an item's missing row on a day of trade says it.
            by_goods = bool(set(self.by) - set(self._seasons.scopes))
            self._adds_up = by_goods and bool(
                columns.known_numbers(table.column(self.column)).all()
            )
            policy = "closed" if self._adds_up else "skip"
        return Calendar(np.unique(dates[np.isfinite(dates)]), policy, self.period == "day")

    def _put_in_order(self, table: Table, sold: np.ndarray, stock: np.ndarray | None) -> _Daily:
        """Take each row for a day. Dates only sort them, so unreadable ones do no harm."""
        times, keys = timeline(table, None if self.dating.labelled else self.dating.position)
        order = np.arange(len(sold)) if keys is None else np.argsort(keys, kind="stable")
        if self.blank is not None and len(table.columns) == 1:  # An empty cell is a blank line.
            lines = table.column(min(table.titles)).lines()
            return _Daily(None, np.bincount(lines - lines[0], sold), None, [])
        days = None
        if times is not None and self.dating.exact:
            days = (np.floor(times) - self.dating.is_early(table))[order]
        notes = []
        if days is not None and self.period == "day":
            span = np.arange(days.min(), days.max() + 1)
            if absent := len(np.setdiff1d(span[self._seasons.select(table, span)], days)):
                notes = [f"left out: {counted(absent, 'day')} without a row (see --missing-days)"]
        return _Daily(days, sold[order], None if stock is None else stock[order], notes)

    def _add_up(self, table: Table, sold: np.ndarray, stock: np.ndarray | None) -> _Daily:
        """Add up each day's rows, with 0 for a day that counts and has none."""
        if self.dating.labelled:
            row_days = self.dating.column(table).labels().codes
        else:
            row_days = self.dating.checked_days(table)
        days = np.unique(row_days)
        notes: list[str] = []
        if self._calendar is not None:
            days, notes = self._calendar.days(days, functools.partial(self._seasons.select, table))
            if unknown := self._seasons.count_unknown(table, self._calendar.trading_days):
                notes.append(f"left out: {counted(unknown, 'day')} with no row to show the group")
        if self.is_log:
            sold, refund_notes = refunds.net_sales(table, sold, self.column, self._statuses)
            notes += refund_notes
        places = np.searchsorted(days, row_days)
        totals = np.bincount(places, sold, len(days)).round(DECIMALS)
        if stock is not None:
            stock = stocks.daily_levels(stock, places, totals)
        return _Daily(days if self.dating.exact else None, totals.clip(0), stock, notes)


def _check_flags(
    column: str | Sequence[str] | None,
    each_row: str | None,
    missing_days: str | None,
    day_starts: float | None,
) -> None:
    for flag, value, allowed in (
        ("each-row", each_row, _ROW_KINDS),
        ("missing-days", missing_days, POLICIES),
    ):
        if value not in (None, *allowed):
            raise ValueError(f"--{flag} must be one of {listing(allowed)}: got {value!r}.")
    if each_row == "unit" and column is not None:
        raise ValueError("--each-row unit counts rows, so it takes no --column.")
    if day_starts is not None and not 0 <= day_starts < 24:
        raise ValueError(f"--day-starts must be an hour from 0 to 23: got {day_starts:g}.")
