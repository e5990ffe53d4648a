"""Noticing that a file mixes several shops, accounts or items, by its names and by its values."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from brojax.records import columns, patterns
from brojax.records.groups import codes
from brojax.records.record import is_whole
from brojax.records.seasons import follows_calendar
from brojax.tables import DataError, Table
from brojax.tables.messages import listing, log, quote

_CODES = "group", "identifier", "person", "", "quantity"  # Roles under which numbers may label.
_TEXTS = *_CODES, "sum", "money", "stock"
_STAFF = re.compile(r"\b(staff|employee|clerk|server|waiter|cashier|user|seller|operator|rep)\b")
_CHANCE = 0.001  # A file may have ten columns to test, and one in a hundred may be warned of.
_STRONG = 0.25  # The share of the ranks' variance that labels explain, where they are items.
_APART = 0.6  # The same where they hardly overlap: two equal groups can explain at most 0.75.
_FOLD = 3  # Weather and holidays seldom move demand by this factor.
_HANDFUL = 5  # There are no more ways to pay or to order than this, and usually more items.
_FULL = 0.9  # Nearly every sale has an item, and few have a coupon or a remark.
_CROWD = 12  # There are no more kinds of day than this, such as months.
_NONE, _POSSIBLE, _LIKELY, _PLAIN = range(4)  # Ignored, mentioned, warned of, and refused.


def check_mixture(
    table: Table,
    by: Sequence[int],
    used: Sequence[Any],
    days: np.ndarray | None = None,
    *,
    sold: int | None = None,
    dates: np.ndarray | None = None,
) -> list[str]:
    """Refuse or warn if a column marks groups, and return others that might.

    Args:
        used: Positions that hold the data themselves.
        days: Each row's day, if several rows of a group share one.
        sold: The column of demand.
        dates: Each row's day in the calendar, if that is known.
    """
    groups, found = codes(table, by), {}
    for position in table.titles:
        if position not in (*by, *used) and _holds_labels(table, position):
            own = codes(table, [position], groups)
            if own.max() == groups.max() or (days is None and np.bincount(own).max() < 2):
                continue
            if columns.role(table, position) == "group":
                found[position] = _PLAIN
            elif days is None:
                found[position] = _without_shared_days(table, position, own, groups, sold, dates)
            else:
                found[position] = _with_shared_days(table, position, own, groups, sold, days)
    # A column that is named as one of groups is the one to suggest.
    order = sorted(found, key=lambda i: (columns.role(table, i) != "group", -found[i]))
    for position in (i for i in order if found[i] >= _LIKELY):
        title = table.titles[position]
        flag = columns.as_argument(",".join([*(table.titles[i] for i in by), title]))
        message = (
            f"{table.name}: column {quote(title)} mixes {listing(table._labels(position)[1], 4)}. "
            f"Give --by {flag} for a decision for each, or --pool for one for all."
        )
        if found[position] == _PLAIN and days is not None and not by:
            raise DataError(message)
        log.warning(message)
    return [table.titles[i] for i in order if found[i] == _POSSIBLE]


def _holds_labels(table: Table, position: int) -> bool:
    """Texts or codes that repeat, other than times of day and amounts of goods or money."""
    kind, cells = columns.role(table, position), table._sample(position)
    if kind == "group":
        return True
    numbered = table._holds_numbers(position)
    if kind not in (_CODES if numbered else _TEXTS) or not cells:
        return False
    if any(":" in cell and cell[0].isdigit() for cell in cells[:5]):
        return False
    return columns.repeats(table, position)


def _with_shared_days(
    table: Table,
    position: int,
    own: np.ndarray,
    groups: np.ndarray,
    sold: int | None,
    days: np.ndarray,
) -> int:
    """Items differ in their quantities or prices, which ways to pay or to order hardly do."""
    kind, numbered = columns.role(table, position), table._holds_numbers(position)
    if kind in ("money", "stock") or not _varies(own, groups, days):
        return _NONE
    if _is_panel(own, days, numbered or kind == "person"):
        return _PLAIN
    # A shop has many customers, and their purchases are one demand.
    if kind == "person" or (numbered and not _are_codes(table, position)):
        return _NONE
    otherwise, name = _NONE if numbered else _POSSIBLE, columns.words(table.titles[position])
    if _is_flag(table, position) or _STAFF.search(name):
        return otherwise
    # An order's number has one total too, but does not come back on another day.
    if codes(table, [position], days).max() + 1 < 2 * table._grid.columns[position].variety:
        return otherwise
    shares = {i: _difference(table, i, own, groups)[0] for i in (sold, *_prices(table))}
    if max(shares.values()) >= _STRONG:
        return _LIKELY if numbered and not kind else _PLAIN
    if numbered or groups.max():
        return otherwise
    many = own.max() >= _HANDFUL and table._filled(position).mean() > _FULL and not kind
    listed = many or name.endswith("name") or kind == "quantity"  # Such as Items.
    return _POSSIBLE + bool(listed) + (shares[sold] > 0)


def _without_shared_days(
    table: Table,
    position: int,
    own: np.ndarray,
    groups: np.ndarray,
    sold: int | None,
    dates: np.ndarray | None,
) -> int:
    """With a date for each row, a label may describe the day, so only a gulf marks accounts."""
    numbered = table._holds_numbers(position)
    if _is_flag(table, position) or (numbered and not _are_codes(table, position)):
        return _NONE
    share, factor = _difference(table, sold, own, groups)
    if dates is None:
        crowd = own.max() >= _CROWD * (groups.max() + 1) and table._filled(position).mean() > _FULL
        listed = crowd and sold is not None and not numbered
        return _LIKELY if listed or share > _STRONG * numbered else _NONE
    apart = share >= _APART and factor >= _FOLD
    return _LIKELY if apart and not follows_calendar(table._labels(position)[0], dates) else _NONE


def _difference(
    table: Table, amount: int | None, own: np.ndarray, groups: np.ndarray
) -> tuple[float, float]:
    """The share of an amount's variance that labels explain within groups, and their means' ratio.

    The share is 0 where the difference could be chance, or is too small to matter.
    """
    if amount is None:
        return 0, 1
    values = table._numerals(amount).either(table._rows)
    known = np.isfinite(values)
    if known.sum() < 2:
        return 0, 1
    values, groups = values[known], groups[known]
    own = np.unique(own[known], return_inverse=True)[1]
    chance, share = patterns.explained(values, own, groups)
    means = np.bincount(own, values) / np.bincount(own)
    if chance >= _CHANCE or not patterns.matters(means.min(), means.max()):
        return 0, 1
    sizes = means[means > 0]  # A label with no sales, such as Closed, is no account.
    return share, sizes.max() / sizes.min() if len(sizes) else 1


def _is_flag(table: Table, position: int) -> bool:
    answers = columns.answers(table, position)
    return answers is not None and not answers.all()


def _prices(table: Table) -> list[int]:
    return [i for i in table._numeric_positions() if columns.role(table, i) in ("money", "sum")]


def _varies(own: np.ndarray, groups: np.ndarray, days: np.ndarray) -> bool:
    """Whether some day of a group has two labels."""
    span = np.ptp(days) + 1
    return len(np.unique(own * span + days)) > len(np.unique(groups * span + days))


def _are_codes(table: Table, position: int) -> bool:
    """Whole numbers that are named as codes, or are laid out in blocks or in a fixed round."""
    kind, values = columns.role(table, position), columns.rough(table, position)
    if not is_whole(values) or kind == "quantity":
        return False
    own = table._labels(position)[0]
    steps = np.unique((own[:-1] * len(own) + own[1:])[np.diff(own) != 0])
    # In either layout, each label is followed by itself or by just one other.
    return bool(kind) or len(steps) <= 1.5 * len(np.unique(own))


def _is_panel(groups: np.ndarray, days: np.ndarray, full: bool) -> bool:
    """Whether no group has two rows in a day, and if it must be `full`, most days have all."""
    rows, count = len(days), groups.max() + 1
    if not len(np.unique(groups * (np.ptp(days) + 1) + days)) == rows >= 2 * count:
        return False
    return not full or bool(rows > 0.8 * count * len(np.unique(days)))
