"""The rows of a log that were no sale: refunds, and sales that fell through."""

import re
from collections.abc import Sequence

import numpy as np

from brojax.base.text import counted
from brojax.records import columns
from brojax.tables import Table
from brojax.tables.cells import fold
from brojax.tables.view import ColumnView

_REFUND = re.compile("refund|retoure|erstattung|remboursement|reembolso|rimborso")
_UNDONE = re.compile(
    "cancell?ed|void(ed)?|failed|declined|refunded|returned|storno|storniert|annulée?|cancelad[oa]"
)
_MAX_STATUSES = 20  # A column with more different texts is taken for remarks or names.


def find_statuses(table: Table, taken: Sequence[int | None]) -> list[int]:
    """The columns, apart from those `taken`, that mark some rows as refunds or as undone."""
    return [
        column.position
        for column in map(table.column, table.titles)
        if column.position not in taken
        and columns.role(column.title) != "group"
        and len(set(column.whole.sample)) <= _MAX_STATUSES
        and (_marked(column, _REFUND) | _marked(column, _UNDONE)).any()
    ]


def net_sales(
    table: Table, sold: np.ndarray, quantity: int | None, statuses: Sequence[int]
) -> tuple[np.ndarray, list[str]]:
    """Each row's sales, negative for a refund and 0 if it fell through, and notes that say so.

    Args:
        quantity: The position of the column that `sold` came from.
        statuses: What `find_statuses` gave.
    """
    refunded = sold < 0
    for position in table.whole.numeric_positions:
        if position != quantity and columns.holds_takings(table, position):
            refunded |= table.column(position).unchecked_numbers() < 0
    for column in map(table.column, statuses):
        refunded |= _marked(column, _REFUND)
    notes = []
    for column in map(table.column, statuses):
        if (undone := _marked(column, _UNDONE) & ~refunded).any():
            sold = np.where(undone, 0, sold)
            count = counted(undone.sum(), "sale")
            notes.append(f"left out: {count} that fell through, by {column.title}")
    if refunded.any():
        notes.append(f"{counted(refunded.sum(), 'refund')} taken off the same day's sales")
    return np.where(refunded, -np.abs(sold), sold), notes


def _marked(column: ColumnView, pattern: re.Pattern[str]) -> np.ndarray:
    """Which rows say a word such as "cancelled", or say yes in a column of that name."""
    named = pattern.fullmatch(columns.words(column.title))
    if named and (answers := columns.answers(column)) is not None:
        return answers
    codes, texts = column.labels()
    return np.array([bool(pattern.fullmatch(fold(text))) for text in texts])[codes]
