"""Noticing that a file mixes several shops, accounts or items, by its names and by its values."""

import enum
import re
from collections.abc import Sequence

import numpy as np

from brojax.records import columns, groups, patterns
from brojax.records.record import is_whole
from brojax.records.seasons import follows_calendar
from brojax.tables import DataError, Table
from brojax.tables.messages import listing, log, quote
from brojax.tables.view import ColumnView

# The roles of a name under which a column's numbers, or its texts, may be labels.
_NUMBER_ROLES = "group", "identifier", "person", "", "quantity"
_TEXT_ROLES = *_NUMBER_ROLES, "sum", "money", "stock"
_STAFF = re.compile(r"\b(staff|employee|clerk|server|waiter|cashier|user|seller|operator|rep)\b")
_CHANCE = 0.001  # A file may have ten columns to test, and one in a hundred may be warned of.
_STRONG = 0.25  # The share of the ranks' variance that labels explain, where they are items.
_APART = 0.6  # The same share where they hardly overlap: two equal groups explain at most 0.75.
_GULF = 3  # Weather and holidays seldom move demand by this factor.
_MAX_CHANNELS = 5  # There are no more ways to pay or to order than this, and usually more items.
_MAX_DAY_KINDS = 12  # There are no more kinds of day than this, such as months.
_FILLED = 0.9  # Nearly every sale has an item, and few have a coupon or a remark.
_FULL_PANEL = 0.8  # The share of pairs of label and day with a row. Shops miss a few days.
_MAX_SUCCESSORS = 1.5  # For each label. Blocks and fixed rounds have 1, and this allows for slips.


class _Evidence(enum.IntEnum):
    """How sure it is that a column marks groups."""

    NONE = 0
    POSSIBLE = 1  # The reading mentions it.
    LIKELY = 2  # It gets a warning.
    PLAIN = 3  # It is refused if its groups share days and --by is not given, or else warned of.


def check_mixture(
    table: Table,
    by: Sequence[int],
    used: Sequence[int | None],
    days: np.ndarray | None = None,
    *,
    sold: int | None = None,
    dates: np.ndarray | None = None,
) -> list[str]:
    """Refuse or warn if a column marks groups, and return the names of others that might.

    Args:
        by: The positions that the table is already split by.
        used: The positions that hold the data themselves.
        days: Each row's day, if several rows of a group share one.
        sold: The position of the demand.
        dates: Each row's day in the calendar, if that is known.
    """
    outer = groups.codes(table, by)  # Each row's group.
    evidence = {}
    for column in map(table.column, table.titles):
        position = column.position
        if position in (*by, *used) or not _holds_labels(column):
            continue
        inner = groups.codes(table, [position], outer)  # Its group, if this column split it too.
        if inner.max() == outer.max() or (days is None and np.bincount(inner).max() < 2):
            continue
        if columns.role(column.title) == "group":
            evidence[position] = _Evidence.PLAIN
        elif days is None:
            evidence[position] = _without_shared_days(table, column, inner, outer, sold, dates)
        else:
            evidence[position] = _with_shared_days(table, column, inner, outer, sold, days)
    # A column that is named as one of groups is the one to suggest.
    order = sorted(evidence, key=lambda i: (columns.role(table.titles[i]) != "group", -evidence[i]))
    for column in (table.column(i) for i in order if evidence[i] >= _Evidence.LIKELY):
        flag = columns.as_argument(",".join([*(table.titles[i] for i in by), column.title]))
        labels = listing(column.labels().texts, 4)
        message = (
            f"{table.name}: column {quote(column.title)} mixes {labels}. "
            f"Give --by {flag} for a decision for each, or --pool for one for all."
        )
        if evidence[column.position] == _Evidence.PLAIN and days is not None and not by:
            raise DataError(message)
        log.warning(message)
    return [table.titles[i] for i in order if evidence[i] == _Evidence.POSSIBLE]


def _holds_labels(column: ColumnView) -> bool:
    """Whether a column has texts or codes that repeat, other than times of day and amounts."""
    role, sample = columns.role(column.title), column.whole.sample
    if role == "group":
        return True
    if role not in (_NUMBER_ROLES if column.whole.holds_numbers else _TEXT_ROLES) or not sample:
        return False
    if any(":" in cell and cell[0].isdigit() for cell in sample[:5]):
        return False
    return columns.repeats(column)


def _with_shared_days(
    table: Table,
    column: ColumnView,
    inner: np.ndarray,
    outer: np.ndarray,
    sold: int | None,
    days: np.ndarray,
) -> _Evidence:
    """Judge a log. Items differ in quantity or price, which ways to pay or to order hardly do."""
    role, numbered = columns.role(column.title), column.whole.holds_numbers
    if role in ("money", "stock") or _count_pairs(inner, days) == _count_pairs(outer, days):
        return _Evidence.NONE  # In the second case, no day of a group has two labels.
    if _is_panel(inner, days, must_be_full=numbered or role == "person"):
        return _Evidence.PLAIN
    # A shop has many customers, and their purchases are one demand.
    if role == "person" or (numbered and not _are_codes(column)):
        return _Evidence.NONE
    weak = _Evidence.NONE if numbered else _Evidence.POSSIBLE
    name = columns.words(column.title)
    if _is_flag(column) or _STAFF.search(name):
        return weak
    # An order's number has one total too, but does not come back on another day.
    if groups.count(table, [column.position], days) < 2 * column.whole.cells.distinct_count:
        return weak
    shares = {i: _difference(table, i, inner, outer)[0] for i in (sold, *_prices(table))}
    if max(shares.values()) >= _STRONG:
        return _Evidence.LIKELY if numbered and not role else _Evidence.PLAIN
    if numbered or outer.max() > 0:
        return weak
    many = not role and inner.max() >= _MAX_CHANNELS and column.filled().mean() > _FILLED
    like_items = many or name.endswith("name") or role == "quantity"  # The last is as in Items.
    quantities_differ = shares[sold] > 0
    if like_items and quantities_differ:
        return _Evidence.PLAIN
    return _Evidence.LIKELY if like_items or quantities_differ else _Evidence.POSSIBLE


def _without_shared_days(
    table: Table,
    column: ColumnView,
    inner: np.ndarray,
    outer: np.ndarray,
    sold: int | None,
    dates: np.ndarray | None,
) -> _Evidence:
    """Judge a table of days. With dates, a label may describe the day, so only a gulf counts."""
    numbered = column.whole.holds_numbers
    if _is_flag(column) or (numbered and not _are_codes(column)):
        return _Evidence.NONE
    share, factor = _difference(table, sold, inner, outer)
    if dates is not None:
        apart = share >= _APART and factor >= _GULF
        likely = apart and not follows_calendar(column.labels().codes, dates)
    elif numbered:
        likely = share > _STRONG
    else:
        many = (
            inner.max() >= _MAX_DAY_KINDS * (outer.max() + 1) and column.filled().mean() > _FILLED
        )
        likely = share > 0 or (many and sold is not None)
    return _Evidence.LIKELY if likely else _Evidence.NONE


def _difference(
    table: Table, amount: int | None, inner: np.ndarray, outer: np.ndarray
) -> tuple[float, float]:
    """The share of an amount's variance that labels explain within groups, and their means' ratio.

    The share is 0 where the difference could be chance, or is too small to matter.
    """
    if amount is None:
        return 0, 1
    values = table.column(amount).unchecked_numbers()
    known = np.isfinite(values)
    if known.sum() < 2:
        return 0, 1
    values, outer = values[known], outer[known]
    inner = np.unique(inner[known], return_inverse=True)[1]
    chance, share = patterns.explained(values, inner, outer)
    means = np.bincount(inner, values) / np.bincount(inner)
    if chance >= _CHANCE or not patterns.matters(means.min(), means.max()):
        return 0, 1
    levels = means[means > 0]  # A label with no sales, such as Closed, is no account.
    return share, levels.max() / levels.min() if len(levels) else 1


def _is_flag(column: ColumnView) -> bool:
    """Whether a column holds only yes and no, with at least one no."""
    answers = columns.answers(column)
    return answers is not None and not answers.all()


def _prices(table: Table) -> list[int]:
    """The positions of amounts of money."""
    numeric = table.whole.numeric_positions
    return [i for i in numeric if columns.role(table.titles[i]) in ("money", "sum")]


def _count_pairs(labels: np.ndarray, days: np.ndarray) -> int:
    """How many different pairs of label and day there are."""
    return len(np.unique(labels * (np.ptp(days) + 1) + days))


def _are_codes(column: ColumnView) -> bool:
    """Whether whole numbers are named as codes, or are laid out in blocks or in a fixed round."""
    role = columns.role(column.title)
    if role == "quantity" or not is_whole(columns.known_numbers(column)):
        return False
    if role:
        return True
    labels = column.labels().codes
    # In either layout, each label is followed by itself or by just one other.
    successions = np.unique((labels[:-1] * len(labels) + labels[1:])[np.diff(labels) != 0])
    return len(successions) <= _MAX_SUCCESSORS * len(np.unique(labels))


def _is_panel(labels: np.ndarray, days: np.ndarray, must_be_full: bool) -> bool:
    """Whether labels come back but never twice in a day. In a full panel, most days have all."""
    rows, count = len(days), labels.max() + 1
    if _count_pairs(labels, days) < rows or rows < 2 * count:
        return False
    return not must_be_full or bool(rows > _FULL_PANEL * count * len(np.unique(days)))
