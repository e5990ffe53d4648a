"""Whether a table is a log with a row for each sale, or has a row for each day."""

from collections.abc import Sequence

import numpy as np

from brojax.base.text import counted
from brojax.records import columns, groups, periods
from brojax.records.calendar import CHANCE
from brojax.records.dating import Dating
from brojax.records.mixtures import check_mixture
from brojax.tables import DataError, Table
from brojax.tables.messages import log, quote

_ROWS_PER_SLIP = 20  # A table of days may repeat a date, or lack one, once in this many rows.


def detect_log(
    table: Table, by: Sequence[int], dating: Dating, each_row: str | None
) -> tuple[bool, bool]:
    """Whether the rows are sales, and if so whether some rows of one group share a day."""
    days = dating.days
    if days is None or each_row == "day":
        return False, False
    known = np.isfinite(days)
    repeats = int(known.sum()) - groups.count(table[known], by, days[known])
    has_receipts = any(columns.role(title) == "receipt" for title in table.columns)
    if each_row or (has_receipts and dating.exact):
        return True, bool(repeats)
    dates, slips = dating.column(table), len(table) / _ROWS_PER_SLIP
    if repeats > slips:
        if dating.exact:
            return True, True
        periods.refuse_summary(table, [dating.position])
        check_mixture(table, by, [dating.position], np.nan_to_num(days))
        raise DataError(
            f"{table.name}: rows share a value of {quote(dates.title)}. "
            "Give --each-row sale to add them up, --each-row unit to count them, or "
            "--each-row day to take each for a day."
        )
    if repeats:
        log.warning(
            f"{table.name} repeats {counted(repeats, 'date')}, and each row is read as a "
            "day. Give --each-row sale to add up the rows of a date."
        )
    elif (undated := np.sum(~dates.filled())) > slips:
        log.warning(
            f"{table.name} has {counted(undated, 'row')} with no date, and each is read as a "
            "day. If they are sales, fill in the dates."
        )
    return False, False


def refuse_copies(table: Table, by: Sequence[int], days: np.ndarray | None, quantity: int) -> None:
    """Raise if what seems a log is two exports of days that overlap.

    There a day's second row always equals its first, and does so too often for chance.
    """
    group_days = groups.codes(table, by, days)
    sold = columns.known_numbers(table.column(quantity))
    if len(sold) != len(table) or np.bincount(group_days).max() > 2:
        return
    distinct = group_days.max() + 1
    copies = len(table) - distinct
    chance_alike = np.sum((np.unique(sold, return_counts=True)[1] / len(sold)) ** 2)
    if chance_alike**copies < CHANCE and groups.count(table, list(table.titles)) == distinct:
        raise DataError(
            f"{table.name} has {counted(copies, 'day')} twice, in rows that are alike. Delete "
            "the copies, or give --each-row sale to add them up."
        )
