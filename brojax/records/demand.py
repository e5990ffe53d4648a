"""Demand for each day, from a table of days or from a log of sales."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brojax.records import columns, groups
from brojax.records.calendar import POLICIES, Calendar
from brojax.records.groups import as_argument
from brojax.records.record import Record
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
        self.blank, self.by = 0.0 if empty_as_zero else None, by
        self.stock = None if stock is None else table._find(stock)
        self.date = columns.find_dates(table, date)
        days = self._days(table, date is not None)
        self.is_log, shared = self._kind(table, days, each_row)
        taken = [*by, self.date, self.stock]
        self.column = None if column is None else table._find(column)
        if column is None and each_row != "unit":
            self.column = _quantity(table, taken, self.is_log, days is not None and not each_row)
        self.is_log |= self.column is None
        self.pooled: list[str] = []
        if not pool:
            known = np.nan_to_num(days) if shared and days is not None else None
            self.pooled = groups.check_mixture(table, by, [*taken, self.column], known)
        self.calendar, self.filling = None, self.is_log or missing_days in ("zero", "closed")
        if self.dated and days is not None:
            if missing_days is None and not self.is_log:
                # Where no row says 0, an item's missing row on a day of trade says it.
                self.filling = bool(by and columns.rough(table, self.column or 0).all())
                missing_days = "closed" if self.filling else "skip"
            self.calendar = Calendar(np.unique(days[np.isfinite(days)]), missing_days)
        elif days is None and (self.filling or each_row == "sale"):
            raise DataError(f"{table._name} has no column of dates. Name one with --date.")
        self._notice_stock(table)

    def __call__(self, table: Table) -> Record:
        sold, source = np.ones(len(table)), "rows, each a sale of one"
        if self.column is not None:
            least = None if self.is_log else 0
            sold = table._values(self.column, least, blank=self.blank, remedy=_IF_EMPTY)
            source = f"sales in column {table._titles[self.column]}"
        stock = None if self.stock is None else table._values(self.stock, 0)
        if self.filling:
            days, sold, stock, notes = self._add_up(table, sold, stock)
        else:
            days, sold, stock, notes = self._in_order(table, sold, stock)
        head = f"{counted(len(sold), 'day')} from {len(table):,} {source}"
        if not self.is_log:
            head = f"{counted(len(sold), 'day')} in {source.removeprefix('sales in ')}"
        notes += [f"every {title} together (see --by)" for title in self.pooled]
        out = np.zeros(len(sold)) if stock is None else self._sold_out(table, sold, stock, notes)
        reading = "; ".join([f"{head}, at {figure(sold.mean())} a day", *notes])
        return Record(np.column_stack([sold, out]), ("sold", "sold out"), days, reading)

    def _days(self, table: Table, named: bool) -> np.ndarray | None:
        """Numbers that are equal on the same day. `dated` is whether they follow the calendar."""
        self.dated = self.labelled = False
        if self.date is not None:
            days, _, grain = table._moments(self.date)
            if np.isfinite(found := next(iter(days.values()))).any():
                self.dated = bool(grain[np.isfinite(found)].max() == 3)
                return found
        self.date = self.date if named else columns.find_periods(table)
        if self.date is None:
            return None
        self.labelled, labels = True, table._labels(self.date)[0]
        # Labels that come round again may be weekdays or days of the month.
        return labels.astype(float) if named or (np.diff(labels) >= 0).all() else None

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
            groups.check_mixture(table, self.by, [self.date], np.nan_to_num(days))
            raise DataError(
                f"{table._name}: rows share a value of {quote(table._titles[self.date or 0])}. "
                "Give --each-row sale to add them up, --each-row unit to count them, or "
                "--each-row day to take each for a day."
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
        if days is not None and (left := int(np.ptp(days)) + 1 - len(np.unique(days))):
            notes = [f"left out: {counted(left, 'day')} without a row (see --missing-days)"]
        return days, sold[order], None if stock is None else stock[order], notes

    def _add_up(
        self, table: Table, sold: np.ndarray, stock: np.ndarray | None
    ) -> tuple[np.ndarray | None, np.ndarray, np.ndarray | None, list[str]]:
        position = self.date or 0
        own = table._labels(position)[0] if self.labelled else columns.settled_days(table, position)
        days, notes = np.unique(own), list[str]()
        if self.calendar is not None:
            days, notes = self.calendar.days(days)
        places = np.searchsorted(days, own)
        totals = np.bincount(places, sold, len(days)).round(9)
        if refunds := int(np.sum(sold < 0)):
            notes.append(f"{counted(refunds, 'refund')} taken off the same day's sales")
        if stock is not None:
            first, last = np.full((2, len(days)), np.nan)
            np.fmax.at(first, places, stock), np.fmin.at(last, places, stock)  # type: ignore[func-returns-value]
            stock = last if np.any(totals > first) or np.any(last == 0) else first
        return days if self.dated else None, totals.clip(0), stock, notes

    def _sold_out(
        self, table: Table, sold: np.ndarray, stock: np.ndarray, notes: list[str]
    ) -> np.ndarray:
        """The stock is what there was to sell, or if sales exceed it, what was left."""
        title, out = table._titles[self.stock or 0], sold >= stock
        rule = f"sales reached {title}"
        if np.any(sold > stock):
            if not np.any((stock == 0) & (sold > 0)) or np.nanmax(stock) <= 1:
                raise DataError(
                    f"{table._name}: a day's sales exceed its {quote(title)}. --stock must name "
                    "the units that there were to sell, or the units left at night."
                )
            out, rule = stock == 0, f"{title} fell to 0"
        notes.append(f'{rule} on {counted(int(out.sum()), "day")}, where demand is "at least" that')
        return out

    def _notice_stock(self, table: Table) -> None:
        if self.stock is not None or self.column is None or self.is_log:
            return
        for position in table._numeric_positions():
            if position != self.column and columns.role(table, position) == "stock":
                sold, stock = (columns.rough(table, i) for i in (self.column, position))
                if len(sold) == len(stock) and np.mean((sold == stock) | (stock == 0)) > 0.05:
                    log.warning(
                        f"{table._name}: the stock seems to have run out on some days, which hides "
                        f"demand. Give --stock {as_argument(table._titles[position])}."
                    )


def _quantity(table: Table, taken: list[int | None], is_log: bool, countable: bool) -> int | None:
    """The column of demand, or None if each row is a sale of one."""
    table.numeric_columns()  # For its notice of empty ones.
    found = list(table._titles) if len(table._titles) == 1 else table._numeric_positions()
    kinds = {i: _kind_of(table, i, is_log) for i in found if i not in taken}
    named = [i for i, kind in kinds.items() if kind == "quantity"]
    possible = named or [i for i, kind in kinds.items() if kind in ("", "sum", "doubtful")]
    if len(possible) > 1:
        possible = [i for i in possible if kinds[i] != "doubtful"] or possible
    if len(possible) == 1 and not (is_log and kinds[possible[0]] in ("sum", "doubtful")):
        return possible[0]
    if not possible and is_log:
        return None
    names, count = [table._titles[i] for i in possible], ", or --each-row unit to count the rows"
    if possible:
        raise DataError(
            f"{table._name}: it is not clear which column holds the units sold. Choose with "
            f"--column: {listing(names)}{count * is_log}."
        )
    reasons = "".join(
        f"; {quote(table._titles[i])} is taken for {_SAID[k]}" for i, k in kinds.items()
    )
    raise DataError(
        f"{table._name} has no column of units sold{reasons}. Name one with --column"
        f"{count * countable}. Its columns are {listing(table.columns)}."
    )


_SAID = {"money": "money", "stock": "stock", "identifier": "a counter or an identifier"}


def _kind_of(table: Table, position: int, is_log: bool) -> str:
    kind, values = columns.role(table, position), columns.rough(table, position)
    if set(table._numerals(position).units) - {"", "%"} or kind == "money":
        return "money"
    if kind in ("quantity", "stock") or len(table.columns) == 1:
        return kind if len(table.columns) > 1 else "quantity"
    steps, whole = np.diff(values), not (values % 1).any()
    ordered = (steps >= 0).all() or (steps <= 0).all()
    running = is_log and whole and ordered and np.count_nonzero(steps) > 4
    if kind not in ("", "sum") or running or columns.is_counter(values):
        return "identifier"
    priced = kind == "sum" or is_log or "sales" in columns.words(table._titles[position])
    coded = is_log and whole and len(values) > 0 and values.min() >= 100
    return "doubtful" if (priced and not whole) or coded else kind
