"""Which column holds the units sold, and which of a log's rows were no sale."""

import re

import numpy as np

from brojax.records import columns
from brojax.records.record import is_whole
from brojax.tables import DataError, Table
from brojax.tables.cells import fold
from brojax.tables.messages import listing, quote
from brojax.text import counted

_REFUND = re.compile("refund|retoure|erstattung|remboursement|reembolso|rimborso")
_UNDONE = re.compile(
    "cancell?ed|void(ed)?|failed|declined|refunded|returned|storno|storniert|annulée?|cancelad[oa]"
)
_DEDUCTIONS = re.compile(r"\b(profit|discounts?|tax|vat|tip|cost|fees?)\b")
_SAID = {"money": "money", "stock": "stock", "identifier": "a counter or an identifier"}


def choose(table: Table, taken: list[int | None], is_log: bool, countable: bool) -> int | None:
    """The column of demand, or None if each row is a sale of one."""
    table.numeric_columns()  # For its notice of empty ones.
    found = list(table._titles) if len(table._titles) == 1 else table._numeric_positions()
    kinds = {i: _kind_of(table, i, is_log) for i in found if i not in taken}
    named = [i for i, kind in kinds.items() if kind == "quantity"]
    possible = named or [i for i, kind in kinds.items() if kind in ("", "sum", "doubtful")]
    if len(possible) > 1:
        possible = [i for i in possible if kinds[i] != "doubtful"] or possible
        firsts: dict[bytes, int] = {}  # Of columns with the same numbers.
        for i in possible:
            firsts.setdefault(columns.rough(table, i).tobytes(), i)
        possible = list(firsts.values())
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


def confirm(table: Table, position: int) -> None:
    """A log's only numbers may be a table's or a size, so their name must say what they are."""
    name = columns.words(table._titles[position])
    if columns.role(table, position) != "quantity" and "sales" not in name:
        raise DataError(
            f"{table._name}: if {quote(table._titles[position])} holds the units sold, give "
            f"--column {columns.as_argument(table._titles[position])}. If each row is one sale, "
            "give --each-row unit."
        )


def statuses(table: Table, by: list[int | None]) -> list[int]:
    """The columns that mark some rows as refunds, or as sales that fell through."""
    return [
        i
        for i in table._titles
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
            sold, title = np.where(undone, 0, sold), table._titles[position]
            notes.append(f"left out: {counted(undone.sum(), 'sale')} that fell through, by {title}")
    notes += [f"{counted(back.sum(), 'refund')} taken off the same day's sales"] * int(back.any())
    return np.where(back, -np.abs(sold), sold), notes


def _marked(table: Table, position: int, pattern: re.Pattern[str]) -> np.ndarray:
    """By a cell such as "cancelled", or by a yes in a column of that name."""
    named = pattern.fullmatch(columns.words(table._titles[position]))
    if named and (answers := columns.answers(table, position)) is not None:
        return answers
    codes, texts = table._labels(position)
    return np.array([bool(pattern.fullmatch(fold(text))) for text in texts])[codes]


def _is_takings(table: Table, position: int) -> bool:
    def find() -> bool:
        name = columns.words(table._titles[position])
        named = columns.role(table, position) in ("money", "sum") or "sales" in name
        positive = np.mean(table._numerals(position).either() > 0) > 0.5
        return bool(named and positive and not _DEDUCTIONS.search(name))

    return bool(table._once(("takings", position), find))


def _kind_of(table: Table, position: int, is_log: bool) -> str:
    kind, values = columns.role(table, position), columns.rough(table, position)
    if set(table._numerals(position).units) - {"", "%"} or kind == "money":
        return "money"
    if kind in ("quantity", "stock") or len(table.columns) == 1:
        return kind if len(table.columns) > 1 else "quantity"
    steps, whole = np.diff(values), is_whole(values)
    ordered = (steps >= 0).all() or (steps <= 0).all()
    running = is_log and whole and ordered and np.count_nonzero(steps) > 4
    if kind not in ("", "sum") or running or columns.is_counter(values):
        return "identifier"
    priced = kind == "sum" or is_log or "sales" in columns.words(table._titles[position])
    coded = is_log and whole and len(values) > 0 and values.min() >= 100
    return "doubtful" if (priced and not whole) or coded else kind
