"""Which column holds the units sold.

Each numeric column is given a kind, by its name and its values. Demand is the one column of the
kind "quantity", or else the one that nothing rules out, if that is more than a guess.
"""

import re
from collections.abc import Sequence

import numpy as np

from brojax.records import columns
from brojax.records.record import is_whole
from brojax.tables import DataError, Table
from brojax.tables.messages import listing, quote

_MEASURES = re.compile(
    r"\b(kg|kilos?|kilograms?|lbs?|lit(re|er)s?|gallons?|tons?|tonnes?|volume)\b"
)
_POSSIBLE = "", "sum", "suspect", "flag"  # The other kinds of column that could be demand.
_RULED_OUT = {  # What a message says that a kind of column is taken for.
    "money": "money",
    "stock": "stock",
    "identifier": "a counter, an identifier or a flag",
    "weather": "the weather",
    "flag": "a flag or a setting",
}
_SHOWN = 5  # Columns whose reasons fit in a message.
_STEADY = 0.1  # Demand changes from one day to the next far more often than this.
_FEWEST = 5  # Values, or changes of value. Fewer show a pattern too often by chance.
_SMALLEST_CODE = 100  # A log whose every number is this large more likely holds codes than counts.
_MOSTLY = 0.8  # The share of rows that must show a price in whole cents. Discounts spoil some.
_ROUNDING = 1e-6  # In cents. It is far above the error of a division, and far below a cent.


def choose(table: Table, taken: Sequence[int | None], is_log: bool, countable: bool) -> int | None:
    """The position of the demand, or None if each row is a sale of one. Raise if it is unclear.

    Args:
        taken: The positions that are known to hold something else.
        countable: Whether a refusal may suggest counting the rows.
    """
    table.whole.warn_of_empty_columns()
    numeric = list(table.titles) if len(table.titles) == 1 else table.whole.numeric_positions
    kinds = {i: _kind_of(table, i, is_log) for i in numeric if i not in taken}
    named = [i for i, kind in kinds.items() if kind == "quantity"]
    possible = named or [i for i, kind in kinds.items() if kind in _POSSIBLE]
    possible = sorted(possible, key=lambda i: (kinds[i] == "flag", not _says_sales(table, i)))
    possible = _without_duplicates(table, possible)
    if is_log and not possible and "weather" not in kinds.values():
        return None
    if len(plain := [i for i in possible if kinds[i] != "suspect"]) == 1:
        # Amounts that look like money give way to a count only on evidence.
        priced = all(_is_multiple(table, i, plain[0]) for i in possible if i != plain[0])
        if priced or _says_sales(table, plain[0]):
            possible = plain
    if len(possible) == 1 and (named or _stands_alone(table, possible[0], kinds, is_log)):
        return possible[0]
    offered = [i for i in possible if kinds[i] != "flag"]
    if not offered:
        raise DataError(
            f"{table.name} has no column of units sold{_reasons(table, kinds)}. Name one with "
            f"--column{_or_count(countable)}. Its columns are {listing(table.columns)}."
        )
    reasons = _reasons(table, kinds) if len(offered) == 1 else ""
    if not (named or is_log):
        offered += [i for i, kind in kinds.items() if kind == "money"]
    raise DataError(
        f"{table.name}: it is not clear which column holds the units sold{reasons}. Choose with "
        f"--column: {listing([table.titles[i] for i in offered])}{_or_count(is_log)}."
    )


def require_clear_name(table: Table, position: int) -> None:
    """Raise unless a log's column is named as a quantity, since it might be a size or a code."""
    title = table.titles[position]
    if columns.role(title) != "quantity" and not _says_sales(table, position):
        raise DataError(
            f"{table.name}: if {quote(title)} holds the units sold, give "
            f"--column {columns.as_argument(title)}. If each row is one sale, give --each-row unit."
        )


def _kind_of(table: Table, position: int, is_log: bool) -> str:
    """Either "quantity", or one of `_POSSIBLE` or of `_RULED_OUT`.

    A "suspect" column has numbers that look like money or codes, though its name does not say so.
    """
    column = table.column(position)
    role, values = columns.role(column.title), columns.known_numbers(column)
    has_currency = set(column.whole.numerals.units) - {"", "%"}
    if has_currency or role == "money":
        return "money"
    if role == "quantity" and not is_log and _is_yes_no(values) and _sells_without(table, position):
        return "flag"
    if role == "weather":
        return role
    if len(table.columns) == 1:
        return "quantity"
    if role in ("quantity", "stock"):
        return role
    steps, whole = np.diff(values), is_whole(values)
    changes = int(np.count_nonzero(steps))
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    running_number = is_log and whole and is_sorted and changes >= _FEWEST
    if role not in ("", "sum") or running_number or columns.is_counter(values):
        return "identifier"
    # A code for the season, or a list price, stays as it is for weeks. So does demand of zero.
    steady = not is_log and values.all() and max(changes, 2) < _STEADY * len(steps)
    if (_is_yes_no(values) or steady) and not _says_sales(table, position):
        return "flag"
    like_money = not whole and (role == "sum" or is_log or _says_sales(table, position))
    like_codes = is_log and whole and len(values) > 0 and values.min() >= _SMALLEST_CODE
    return "suspect" if like_money or like_codes else role


def _without_duplicates(table: Table, positions: list[int]) -> list[int]:
    """Of columns that hold the same numbers, keep the first."""
    firsts: dict[bytes, int] = {}
    for position in positions:
        firsts.setdefault(columns.known_numbers(table.column(position)).tobytes(), position)
    return list(firsts.values())


def _stands_alone(table: Table, position: int, kinds: dict[int, str], is_log: bool) -> bool:
    """Whether the only column left is more than a guess."""
    if is_log:  # `require_clear_name` asks about the rest.
        return kinds[position] in ("", "flag")
    others = {i: kind for i, kind in kinds.items() if i != position}
    if "weather" in others.values() or (others and kinds[position] == "flag"):
        return False
    if _says_sales(table, position) or set(others.values()) <= {"identifier", "stock"}:
        return True
    is_measure = _MEASURES.search(columns.words(table.titles[position]))
    if not (is_measure or is_whole(columns.known_numbers(table.column(position)))):
        return False
    # A price list changes now and then. Takings change daily, and may be what was meant.
    money = [i for i, kind in others.items() if kind == "money"]
    return all(_seldom_changes(table, i) or _is_multiple(table, i, position) for i in money)


def _seldom_changes(table: Table, position: int) -> bool:
    """Whether at least half of a column's values equal the one before."""
    values = columns.known_numbers(table.column(position))
    return bool(np.mean(np.diff(values, prepend=np.nan) != 0) <= 0.5)


def _is_multiple(table: Table, money: int, units: int) -> bool:
    """Whether takings are units times a price in whole cents.

    To rule out chance, the same must fail with the takings of the row before, unless the price is
    the same in all rows.
    """
    takings = table.column(money).unchecked_numbers()
    sold = table.column(units).unchecked_numbers()
    if not (rows := np.isfinite(takings) & (sold > 1)).any():
        return False
    cents = 100 * np.array([takings[rows], np.roll(takings[rows], 1)]) / sold[rows]
    matched, by_chance = np.mean(abs(cents - cents.round()) < _ROUNDING, 1)
    return bool(matched > _MOSTLY > by_chance or (matched == 1 and np.ptp(cents[0]) < _ROUNDING))


def _is_yes_no(values: np.ndarray) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def _sells_without(table: Table, position: int) -> bool:
    """Whether there are takings, which unlike a price change daily, on days when a column is 0."""
    idle = table[table.column(position).unchecked_numbers() == 0]
    for other in table.whole.numeric_positions:
        if columns.holds_takings(table, other):
            takings = columns.known_numbers(idle.column(other))
            if 2 * np.unique(takings).size > takings.size >= _FEWEST:
                return True
    return False


def _says_sales(table: Table, position: int) -> bool:
    return "sales" in columns.words(table.titles[position])


def _reasons(table: Table, kinds: dict[int, str]) -> str:
    """For a message, what the first few columns that were ruled out are taken for."""
    ruled_out = [i for i, kind in kinds.items() if kind in _RULED_OUT][:_SHOWN]
    return "".join(
        f"; {quote(table.titles[i])} is taken for {_RULED_OUT[kinds[i]]}" for i in ruled_out
    )


def _or_count(possible: bool) -> str:
    return ", or --each-row unit to count the rows" if possible else ""
