"""Demand for each day, from a table of days or from a log of sales."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from brojax.records import columns, groups, periods, quantity
from brojax.records import stock as stocks
from brojax.records.calendar import POLICIES, Calendar, notice_midnight, period_of
from brojax.records.mixtures import check_mixture
from brojax.records.record import Record
from brojax.records.seasons import Seasons
from brojax.tables import DataError, Table
from brojax.tables.messages import listing, log, quote
from brojax.text import counted, figure

_ROWS = "day", "sale", "unit"
_IF_EMPTY = "Enter a number, or give --empty-as-zero if it means that none were sold."


def demand_record(sold: np.ndarray) -> Record:
    """Days on which nothing ran out."""
    return Record(np.column_stack([sold, 0 * sold]), ("sold", "sold out"))


def read_demand(table: Table, **flags: Any) -> Record:
    """A whole table's days. The flags are those of `DemandReader`."""
    return DemandReader(table, **flags)(table)


class DemandReader:
    """Settles what a file's columns and rows mean. Call it on the table, or on a group of it."""

    def __init__(
        self,
        table: Table,
        by: Sequence[int] = (),
        *,
        column: str | None = None,
        date: str | None = None,
        stock: str | None = None,
        each_row: str | None = None,
        missing_days: str | None = None,
        empty_as_zero: bool = False,
        day_starts: float | None = None,
        pool: bool = False,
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
        taken = [*by, self.date, self.stock]
        self.column = None if column is None else table._find(column)
        if column is None and each_row != "unit":
            countable = days is not None and not each_row
            self.column = quantity.choose(table, taken, self.is_log, countable)
        self.is_log |= self.column is None
        self.marks = quantity.statuses(table, [*taken, self.column]) if self.is_log else []
        used, dates = (
            [self.date, self.stock, self.column, *self.marks],
            days if self.dated else None,
        )
        if not each_row:
            self._check_rows(table, days, missing_days is not None, pool)
        self.pooled: list[str] = []
        if not pool:
            known = np.nan_to_num(days) if shared and days is not None else None
            self.pooled = check_mixture(table, by, used, known, sold=self.column, dates=dates)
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
            raise DataError(f"{table._name} has no column of dates. Name one with --date.")
        if shared and self.column is not None and not each_row:
            self._refuse_copies(table, days)
        if self.stock is None and self.column is not None and not self.is_log:
            stocks.notice(table, self.column)

    def __call__(self, table: Table) -> Record:
        sold, source = np.ones(len(table)), "rows, each a sale of one"
        if self.column is not None:
            least = None if self.is_log else 0
            sold = table._values(self.column, least, blank=self.blank, remedy=_IF_EMPTY)
            source = f"sales in column {table._titles[self.column]}"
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
        if alike**copies < 0.01 and groups.codes(table, list(table._titles)).max() == own.max():
            raise DataError(
                f"{table._name} has {counted(copies, 'day')} twice, in rows that are alike. Delete "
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
        receipts = any(columns.role(table, i) == "receipt" for i in table._titles)
        if each_row or (receipts and self.dated):
            return True, bool(repeats)
        if repeats > len(table) / 20 and not self.dated:
            periods.refuse_summary(table, [self.date])
            check_mixture(table, self.by, [self.date], np.nan_to_num(days))
            raise DataError(
                f"{table._name}: rows share a value of {quote(table._titles[self.date or 0])}. "
                "Give --each-row sale to add them up, --each-row unit to count them, or "
                "--each-row day to take each for a day."
            )
        if not repeats and (bare := np.sum(~table._filled(self.date or 0))) > len(table) / 20:
            log.warning(
                f"{table._name} has {counted(bare, 'row')} with no date, and each is read as a "
                "day. If they are sales, fill in the dates."
            )
        if 0 < repeats <= len(table) / 20:
            log.warning(
                f"{table._name} repeats {counted(repeats, 'date')}, and each row is read as a "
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
        own = table._labels(position)[0] if self.labelled else columns.settled_days(table, position)
        own = own - self._early(table)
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
