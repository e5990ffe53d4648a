"""Demand for each day, from a table of days or from a log of sales."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from brojax.base.text import counted, figure
from brojax.records import columns, groups, periods, quantity
from brojax.records import stock as stocks
from brojax.records.calendar import (
    POLICIES,
    Calendar,
    notice_midnight,
    period_of,
    refuse_long_break,
)
from brojax.records.mixtures import check_mixture
from brojax.records.prices import Amount, Prices
from brojax.records.record import Record
from brojax.records.seasons import Seasons
from brojax.tables import DataError, Table
from brojax.tables.messages import listing, log, quote

_ROWS = "day", "sale", "unit"
_IF_EMPTY = "Enter a number, or give --empty-as-zero if it means that none were sold."


def demand_record(sold: np.ndarray) -> Record:
    """Days on which nothing ran out."""
    return Record(np.column_stack([sold, 0 * sold]), ("sold", "sold out"))


def read_demand(table: Table, **flags: Any) -> Record:
    """A whole table's days. The flags are those of `DemandReader`."""
    reader = DemandReader(table, **flags)
    if reader.items:
        raise ValueError("One problem takes one column of demand. Make a problem for each.")
    return reader(table)


class DemandReader:
    """Settles what a file's columns and rows mean. Call it on the table, or on a group of it.

    Args:
        prices: The cost and price, if the file is to give either.
        using: Columns that are known beforehand. Unless it is None, the rows after the last
            quantity are coming days, and a log's days without a row all count as 0.

    Attributes:
        items: The columns of demand, if there are several.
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
        for flag, value, allowed in (
            ("each-row", each_row, _ROWS),
            ("missing-days", missing_days, POLICIES),
        ):
            if value not in (None, *allowed):
                raise ValueError(f"--{flag} must be one of {listing(allowed)}: got {value!r}.")
        if each_row == "unit" and column is not None:
            raise ValueError("--each-row unit counts rows, so it takes no --column.")
        if not 0 <= (day_starts or 0) < 24:
            raise ValueError(f"--day-starts must be an hour from 0 to 23: got {day_starts:g}.")
        self.blank, self.by, self.dawn = 0.0 if empty_as_zero else None, by, day_starts
        self.stock = None if stock is None else table._find(stock)
        self.date = columns.find_dates(table, date)
        self.period, self.dated, self.labelled = "day", False, False
        days = self._days(table, date is not None)
        if missing_days == "zero" and self.dated:
            self.period = "day"
        self.is_log, shared = self._kind(table, days, each_row)
        named = [] if column is None else table._find_all(column)
        self.column, self.items = next(iter(named), None), named * (len(named) > 1)
        if self.items and self.stock is not None:
            raise ValueError("--stock is one item's, so it takes only one name in --column.")
        self.prices = Prices(table, *prices, named) if prices else None
        known = [*(self.prices.positions if self.prices else ()), *(using or ()), *self.items]
        taken = [*by, self.date, self.stock, *known]
        if column is None and each_row != "unit":
            countable = days is not None and not each_row
            self.column = quantity.choose(table, taken, self.is_log, countable)
        self.is_log |= self.column is None
        self.marks = quantity.statuses(table, [*taken, self.column]) if self.is_log else []
        if using is not None:
            days = self._dates_or_refusal(table, days)
            self.first_day, self.last_day = np.nanmin(days), self._last_day(table, days)
            past = ~(days > self.last_day)
            table, days = table[past], days[past]
            if missing_days is None:
                refuse_long_break(np.unique(days[np.isfinite(days)]))
                missing_days = "zero" if self.is_log else None
        used = [self.date, self.stock, self.column, *self.marks, *known]
        dates = days if self.dated else None
        if not each_row:
            self._check_rows(table, days, missing_days is not None, pool)
        self.pooled: list[str] = []
        if not pool:
            shares = np.nan_to_num(days) if shared and days is not None else None
            self.pooled = check_mixture(table, by, used, shares, sold=self.column, dates=dates)
        if self.is_log and self.column is not None and not (column or each_row):
            quantity.confirm(table, self.column)
        self.calendar, self.filling = None, self.is_log or missing_days in ("zero", "closed")
        if dates is not None:
            readings = [dates, dates + self._early(table)] if self.dawn else [dates]
            self.seasons = Seasons(table, by, readings)
            if missing_days is None and not self.is_log:
                # Where no row says 0, an item's missing row on a day of trade says it.
                goods = set(by) - set(self.seasons.scopes)
                self.filling = bool(goods and columns.rough(table, self.column or 0).all())
                missing_days = "closed" if self.filling else "skip"
            traded = np.unique(dates[np.isfinite(dates)])
            self.calendar = Calendar(traded, missing_days, self.period == "day")
        elif days is None and (self.filling or each_row == "sale"):
            raise DataError(f"{table.name} has no column of dates. Name one with --date.")
        if shared and self.column is not None and not each_row:
            self._refuse_copies(table, days)
        if self.stock is None and self.column is not None and not self.is_log:
            stocks.notice(table, self.column)

    def __call__(self, table: Table, item: int | None = None) -> Record:
        """A group's days, for one of the `items` if there are several."""
        record = self.sales(table, item)
        if self.prices is None:
            return record
        rows, days = np.zeros(len(table)), np.zeros(len(record))  # With no dates, all are one day.
        if record.days is not None:
            rows, days = self.days_of(table), record.days
        prices = self.prices.on(table, item, rows, days)
        self.prices.check(table, rows, days[-1:], prices[-1:])
        return dataclasses.replace(record, prices=prices)

    def days_of(self, table: Table) -> np.ndarray:
        """The day that each row counts on, or an error at a date that is not clear."""
        return columns.settled_days(table, self.date or 0) - self._early(table)

    def sales(self, table: Table, item: int | None = None) -> Record:
        """The same record without prices."""
        sold, source = np.ones(len(table)), "rows, each a sale of one"
        if (column := self.column if item is None else item) is not None:
            least = None if self.is_log else 0
            sold = table._values(column, least, blank=self.blank, remedy=_IF_EMPTY)
            source = f"sales in column {table.titles[column]}"
        stock = None if self.stock is None else stocks.levels(table, self.stock)
        if self.filling:
            days, sold, stock, notes = self._add_up(table, sold, stock)
        else:
            days, sold, stock, notes = self._in_order(table, sold, stock)
        head = f"{counted(len(sold), self.period)} from {len(table):,} {source}"
        if not self.is_log:
            head = f"{counted(len(sold), self.period)} in {source.removeprefix('sales in ')}"
        notes += [f"every {title} together (see --by)" for title in self.pooled]
        out = np.zeros(len(sold))
        if stock is not None:
            out, note = stocks.sold_out(table, self.stock or 0, sold, stock)
            notes.append(note)
        reading = "; ".join([f"{head}, at {figure(sold.mean())} a {self.period}", *notes])
        values = np.column_stack([sold, out])
        return Record(values, ("sold", "sold out"), days, reading, period=self.period)

    def _dates_or_refusal(self, table: Table, days: np.ndarray | None) -> np.ndarray:
        if days is None or not self.dated:
            raise DataError(
                f"{table.name} has no column of dates, which --ahead needs. Name one with --date, "
                f"with dates such as 2025-05-31. Its columns are {listing(table.columns)}."
            )
        if self.period != "day":
            raise DataError(
                f"{table.name} has a row for each {self.period}, and --ahead orders for days. "
                "Leave it out, or give --missing-days zero if none were sold between the rows."
            )
        return days

    def _last_day(self, table: Table, days: np.ndarray) -> float:
        filled = np.isfinite(days)
        if self.column is not None:
            filled &= ~np.all([table._missing(i) for i in self.items or [self.column]], 0)
        if not filled.any():
            raise DataError(f"{table.name} has no day with a quantity. Add the days so far.")
        return float(days[filled].max())

    def _check_rows(self, table: Table, days: np.ndarray | None, spaced: bool, pool: bool) -> None:
        """Rows are taken for days only if nothing shows them to be something else."""
        used = [self.stock, self.column]
        if days is None or self.labelled:
            if not self.is_log:
                self.period = periods.undated(table, self.by, used)
        elif not self.is_log:
            periods.dated(table, days, [*used, self.date], self.period, spaced)
        elif not pool and np.nanmin(days) == np.nanmax(days):
            periods.refuse_summary(table, [*used, self.date])
        elif self.column is None:
            periods.refuse_readings(table, self.date or 0)

    def _refuse_copies(self, table: Table, days: Any) -> None:
        """Two exports that overlap, where second rows equal the first too often for chance."""
        own, sold = groups.codes(table, self.by, days), columns.rough(table, self.column or 0)
        copies = len(own) - own.max() - 1
        if len(sold) != len(own) or np.bincount(own).max() > 2:
            return
        alike = np.sum((np.unique(sold, return_counts=True)[1] / len(sold)) ** 2)
        if alike**copies < 0.01 and groups.codes(table, list(table.titles)).max() == own.max():
            raise DataError(
                f"{table.name} has {counted(copies, 'day')} twice, in rows that are alike. Delete "
                "the copies, or give --each-row sale to add them up."
            )

    def _days(self, table: Table, named: bool) -> np.ndarray | None:
        """Numbers that are equal on the same day. `dated` is whether they follow the calendar."""
        if self.date is not None:
            days, seconds, grain = table._moments(self.date)
            if np.isfinite(found := next(iter(days.values()))).any():
                self.dated = bool(grain[np.isfinite(found)].max() == 3)
                self.period = period_of(days.values())
                if self.dawn is None:
                    notice_midnight(seconds)
                return found - self._early(table)
        self.date = self.date if named else columns.find_periods(table)
        if self.date is None:
            return None
        self.labelled, labels = True, table._labels(self.date)[0]
        # Labels that come round again may be weekdays or days of the month.
        return labels.astype(float) if named or (np.diff(labels) >= 0).all() else None

    def _early(self, table: Table) -> np.ndarray:
        """The rows that belong to the day before."""
        if not self.dawn or self.labelled:
            return np.zeros(len(table), bool)
        return table._moments(self.date or 0).seconds < 3600 * self.dawn

    def _kind(
        self, table: Table, days: np.ndarray | None, each_row: str | None
    ) -> tuple[bool, bool]:
        """Whether the rows are sales, and whether a group's rows share days."""
        if days is None or each_row == "day":
            return False, False
        known = np.isfinite(days)
        repeats = int(known.sum() - 1 - groups.codes(table[known], self.by, days[known]).max())
        receipts = any(columns.role(table, i) == "receipt" for i in table.titles)
        if each_row or (receipts and self.dated):
            return True, bool(repeats)
        if repeats > len(table) / 20 and not self.dated:
            periods.refuse_summary(table, [self.date])
            check_mixture(table, self.by, [self.date], np.nan_to_num(days))
            raise DataError(
                f"{table.name}: rows share a value of {quote(table.titles[self.date or 0])}. "
                "Give --each-row sale to add them up, --each-row unit to count them, or "
                "--each-row day to take each for a day."
            )
        if not repeats and (bare := np.sum(~table._filled(self.date or 0))) > len(table) / 20:
            log.warning(
                f"{table.name} has {counted(bare, 'row')} with no date, and each is read as a "
                "day. If they are sales, fill in the dates."
            )
        if 0 < repeats <= len(table) / 20:
            log.warning(
                f"{table.name} repeats {counted(repeats, 'date')}, and each row is read as a "
                "day. Give --each-row sale to add up the rows of a date."
            )
        return (repeats > len(table) / 20,) * 2

    def _in_order(
        self, table: Table, sold: np.ndarray, stock: np.ndarray | None
    ) -> tuple[np.ndarray | None, np.ndarray, np.ndarray | None, list[str]]:
        """A row is a day, so dates that cannot be read do no harm."""
        times, ranks = columns.timeline(table, None if self.labelled else self.date)
        order = np.arange(len(sold)) if ranks is None else np.argsort(ranks, kind="stable")
        if self.blank is not None and len(table.columns) == 1:  # An empty cell is a blank line.
            lines = table._lines() - table._lines()[0]
            return None, np.bincount(lines, sold), None, []
        days = np.floor(times[order]) if times is not None and self.dated else None
        notes = []
        if days is not None and self.period == "day":
            span = np.arange(days.min(), days.max() + 1)
            if left := len(np.setdiff1d(span[self.seasons.select(table, span)], days)):
                notes = [f"left out: {counted(left, 'day')} without a row (see --missing-days)"]
        return days, sold[order], None if stock is None else stock[order], notes

    def _add_up(
        self, table: Table, sold: np.ndarray, stock: np.ndarray | None
    ) -> tuple[np.ndarray | None, np.ndarray, np.ndarray | None, list[str]]:
        position = self.date or 0
        own = table._labels(position)[0] if self.labelled else self.days_of(table)
        days, notes = np.unique(own), list[str]()
        if self.calendar is not None:
            days, notes = self.calendar.days(days, functools.partial(self.seasons.select, table))
            if unknown := self.seasons.unknown(table, self.calendar.usual):
                notes.append(f"left out: {counted(unknown, 'day')} with no row to show the group")
        if self.is_log:
            sold, undone = quantity.net(table, sold, self.column, self.marks)
            notes += undone
        places = np.searchsorted(days, own)
        totals = np.bincount(places, sold, len(days)).round(9)
        if stock is not None:
            first, last = np.full((2, len(days)), np.nan)
            np.fmax.at(first, places, stock), np.fmin.at(last, places, stock)  # type: ignore[func-returns-value]
            stock = last if np.any(totals > first) or np.any(last == 0) else first
        return days if self.dated else None, totals.clip(0), stock, notes
