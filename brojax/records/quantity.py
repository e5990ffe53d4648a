"""Which column holds the units sold, and which of a log's rows were no sale."""

import re

import numpy as np

from brojax.base.text import counted
from brojax.records import columns
from brojax.records.record import is_whole
from brojax.tables import DataError, Table
from brojax.tables.cells import fold
from brojax.tables.messages import listing, quote

_REFUND = re.compile("refund|retoure|erstattung|remboursement|reembolso|rimborso")
_UNDONE = re.compile(
    "cancell?ed|void(ed)?|failed|declined|refunded|returned|storno|storniert|annulée?|cancelad[oa]"
)
_DEDUCTIONS = re.compile(r"\b(profit|discounts?|tax|vat|tip|cost|fees?)\b")
_MEASURES = re.compile(
    r"\b(kg|kilos?|kilograms?|lbs?|lit(re|er)s?|gallons?|tons?|tonnes?|volume)\b"
)
_OPEN = "", "sum", "doubtful", "flag"  # The kinds of column that could be demand.
_STEADY = 0.1  # Demand changes from one day to the next far more often than this.
_SHOWN = 5  # Columns whose reasons fit in a message.
_SAID = {
    "money": "money",
    "stock": "stock",
    "identifier": "a counter, an identifier or a flag",
    "weather": "the weather",
    "flag": "a flag or a setting",
}


def choose(table: Table, taken: list[int | None], is_log: bool, countable: bool) -> int | None:
    """The column of demand, or None if each row is a sale of one.

    It must be named as a quantity, or else look like one and have no rival.
    """
    table.numeric_columns()  # For its notice of empty ones.
    found = list(table.titles) if len(table.titles) == 1 else table._numeric_positions()
    kinds = {i: _kind_of(table, i, is_log) for i in found if i not in taken}
    named = [i for i, kind in kinds.items() if kind == "quantity"]
    possible = named or [i for i, kind in kinds.items() if kind in _OPEN]
    firsts: dict[bytes, int] = {}  # Of columns with the same numbers.
    for i in sorted(possible, key=lambda i: (kinds[i] == "flag", not _says_sales(table, i))):
        firsts.setdefault(columns.rough(table, i).tobytes(), i)
    possible = list(firsts.values())
    if is_log and not possible and "weather" not in kinds.values():
        return None
    if len(plain := [i for i in possible if kinds[i] != "doubtful"]) == 1:
        # Amounts that look like money give way to a count only on evidence.
        priced = all(_is_multiple(table, i, plain[0]) for i in possible if i != plain[0])
        if priced or _says_sales(table, plain[0]):
            possible = plain
    if len(possible) == 1 and (named or _stands_alone(table, possible[0], kinds, is_log)):
        return possible[0]
    count = ", or --each-row unit to count the rows"
    ruled_out = [i for i, kind in kinds.items() if kind in _SAID][:_SHOWN]
    reasons = "".join(
        f"; {quote(table.titles[i])} is taken for {_SAID[kinds[i]]}" for i in ruled_out
    )
    if likely := [i for i in possible if kinds[i] != "flag"]:
        money = [i for i, kind in kinds.items() if kind == "money" and not (named or is_log)]
        raise DataError(
            f"{table.name}: it is not clear which column holds the units sold"
            f"{reasons * (len(likely) == 1)}. Choose with --column: "
            f"{listing([table.titles[i] for i in likely + money])}{count * is_log}."
        )
    raise DataError(
        f"{table.name} has no column of units sold{reasons}. Name one with --column"
        f"{count * countable}. Its columns are {listing(table.columns)}."
    )


def _stands_alone(table: Table, position: int, kinds: dict[int, str], is_log: bool) -> bool:
    """Whether the only column left is more than a guess."""
    if is_log:  # `confirm` asks about the rest.
        return kinds[position] in ("", "flag")
    others = {i: kind for i, kind in kinds.items() if i != position}
    if "weather" in others.values() or (others and kinds[position] == "flag"):
        return False
    if _says_sales(table, position) or set(others.values()) <= {"identifier", "stock"}:
        return True
    measure = _MEASURES.search(columns.words(table.titles[position]))
    if not (measure or is_whole(columns.rough(table, position))):
        return False
    # A price list changes now and then. Takings change daily, and may be what was meant.
    return all(
        np.mean(np.diff(columns.rough(table, i), prepend=np.nan) != 0) <= 0.5
        or _is_multiple(table, i, position)
        for i, kind in others.items()
        if kind == "money"
    )


def _is_multiple(table: Table, money: int, units: int) -> bool:
    """Whether takings are units times a price in whole cents, as those of other rows are not."""
    takings, sold = (table._numerals(i).either(table._rows) for i in (money, units))
    if not (rows := np.isfinite(takings) & (sold > 1)).any():
        return False
    cents = 100 * np.array([takings[rows], np.roll(takings[rows], 1)]) / sold[rows]
    own, others = np.mean(abs(cents - cents.round()) < 1e-6, 1)
    return bool(own > 0.8 > others or (own == 1 and np.ptp(cents[0]) < 1e-6))


def _is_yes_no(values: np.ndarray) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def _sells_without(table: Table, position: int) -> bool:
    """Whether there are takings, which unlike a price change daily, on days when this is 0."""
    idle = table[table._numerals(position).either(table._rows) == 0]
    takings = (columns.rough(idle, i) for i in table._numeric_positions() if _is_takings(table, i))
    return any(2 * np.unique(own).size > own.size > 4 for own in takings)


def _says_sales(table: Table, position: int) -> bool:
    return "sales" in columns.words(table.titles[position])


def confirm(table: Table, position: int) -> None:
    """A log's only numbers may be a table's or a size, so their name must say what they are."""
    if columns.role(table, position) != "quantity" and not _says_sales(table, position):
        raise DataError(
            f"{table.name}: if {quote(table.titles[position])} holds the units sold, give "
            f"--column {columns.as_argument(table.titles[position])}. If each row is one sale, "
            "give --each-row unit."
        )


def statuses(table: Table, by: list[int | None]) -> list[int]:
    """The columns that mark some rows as refunds, or as sales that fell through."""
    return [
        i
        for i in table.titles
        if i not in by
        and columns.role(table, i) != "group"
        and len(set(table._sample(i))) <= 20
        and (_marked(table, i, _REFUND) | _marked(table, i, _UNDONE)).any()
    ]


def net(
    table: Table, sold: np.ndarray, column: int | None, marks: list[int]
) -> tuple[np.ndarray, list[str]]:
    """Sales with refunds negative, and those that fell through at 0; and that in words."""
    back, notes = sold < 0, []
    for position in table._numeric_positions():
        if position != column and _is_takings(table, position):
            back |= table._numerals(position).either(table._rows) < 0
    for position in marks:
        back |= _marked(table, position, _REFUND)
    for position in marks:
        if (undone := _marked(table, position, _UNDONE) & ~back).any():
            sold, title = np.where(undone, 0, sold), table.titles[position]
            notes.append(f"left out: {counted(undone.sum(), 'sale')} that fell through, by {title}")
    notes += [f"{counted(back.sum(), 'refund')} taken off the same day's sales"] * int(back.any())
    return np.where(back, -np.abs(sold), sold), notes


def _marked(table: Table, position: int, pattern: re.Pattern[str]) -> np.ndarray:
    """By a cell such as "cancelled", or by a yes in a column of that name."""
    named = pattern.fullmatch(columns.words(table.titles[position]))
    if named and (answers := columns.answers(table, position)) is not None:
        return answers
    codes, texts = table._labels(position)
    return np.array([bool(pattern.fullmatch(fold(text))) for text in texts])[codes]


def _is_takings(table: Table, position: int) -> bool:
    def find() -> bool:
        name = columns.words(table.titles[position])
        named = columns.role(table, position) in ("money", "sum") or "sales" in name
        positive = np.mean(table._numerals(position).either() > 0) > 0.5
        return bool(named and positive and not _DEDUCTIONS.search(name))

    return bool(table._once(("takings", position), find))


def _kind_of(table: Table, position: int, is_log: bool) -> str:
    kind, values = columns.role(table, position), columns.rough(table, position)
    if set(table._numerals(position).units) - {"", "%"} or kind == "money":
        return "money"
    if kind == "quantity" and not is_log and _is_yes_no(values) and _sells_without(table, position):
        return "flag"
    if kind == "weather" or (kind in ("quantity", "stock") and len(table.columns) > 1):
        return kind
    if len(table.columns) == 1:
        return "quantity"
    steps, whole = np.diff(values), is_whole(values)
    ordered = (steps >= 0).all() or (steps <= 0).all()
    running = is_log and whole and ordered and np.count_nonzero(steps) > 4
    if kind not in ("", "sum") or running or columns.is_counter(values):
        return "identifier"
    # A code for the season, or a list price, stays as it is for weeks. So does demand of zero.
    steady = (
        len(steps) * _STEADY > max(int(np.count_nonzero(steps)), 2) and values.all() and not is_log
    )
    if (_is_yes_no(values) or steady) and not _says_sales(table, position):
        return "flag"
    priced = kind == "sum" or is_log or _says_sales(table, position)
    coded = is_log and whole and len(values) > 0 and values.min() >= 100
    return "doubtful" if (priced and not whole) or coded else kind
