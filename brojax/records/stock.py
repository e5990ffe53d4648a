"""The days on which the stock ran out, and so hid some demand."""

import re

import numpy as np

from brojax.base.text import counted
from brojax.records import columns
from brojax.tables import DataError, Table
from brojax.tables.cells import MAX_MATCHED
from brojax.tables.messages import log, quote
from brojax.tables.view import ColumnView

_FLAG = re.compile(r"(.* )?(sold ?out|stock ?outs?|out of stock|ran out|oos)( .*)?")
_OPENING = re.compile(r"\b(open(ing)?|start(ing)?|begin(ning)?|morning)\b")
_OFTEN = 0.05  # A share of the days. Rarer stock-outs hide little demand, and get no warning.


def levels(column: ColumnView) -> np.ndarray:
    """Each row's stock. A column that says whether it sold out stands for none left, or plenty."""
    if (flags := _flags(column)) is not None:
        return np.where(flags, 0, np.inf)
    return column.numbers(minimum=0)


def daily_levels(stock: np.ndarray, places: np.ndarray, sold: np.ndarray) -> np.ndarray:
    """Each day's stock: the highest of its rows, or the lowest if the column is what was left.

    Args:
        stock, places: Each row's stock, and the index of its day.
        sold: Each day's sales.
    """
    highest, lowest = np.full((2, len(sold)), np.nan)
    np.fmax.at(highest, places, stock)
    np.fmin.at(lowest, places, stock)
    return lowest if np.any(sold > highest) or np.any(lowest == 0) else highest


def sold_out(
    table: Table, position: int, sold: np.ndarray, stock: np.ndarray
) -> tuple[np.ndarray, str]:
    """Which days sold out, and a note of the rule that says so.

    The stock is what there was to sell, or if sales ever exceed it, what was left.
    """
    title, out = table.titles[position], sold >= stock
    rule = f"sales reached {title}"
    if _flags(table.column(position)) is not None:
        rule = f"{title} is marked"
    elif np.any(sold > stock):
        if not _is_leftover(title, sold, stock):
            raise DataError(
                f"{table.name}: a day's sales exceed its {quote(title)}. --stock must name the "
                "units that there were to sell, the units left at night, or a column such as "
                "'Sold out' with yes or no."
            )
        out, rule = stock == 0, f"{title} fell to 0"
    return out, f'{rule} on {counted(int(out.sum()), "day")}, where demand is "at least" that'


def warn_of_stockouts(table: Table, quantity: int) -> None:
    """Warn if some other column shows that the sales in the column `quantity` often sold out."""
    sold = columns.known_numbers(table.column(quantity))
    for column in map(table.column, table.titles):
        out = _flags(column)
        if out is None and column.position in table.whole.numeric_positions:
            out = _seeming_stockouts(column, sold)
        if out is not None and out.mean() > _OFTEN:
            log.warning(
                f"{table.name}: the stock seems to have run out on {out.mean():.0%} of the days, "
                f"which hides demand. Give --stock {columns.as_argument(column.title)}."
            )
            return


def _seeming_stockouts(column: ColumnView, sold: np.ndarray) -> np.ndarray | None:
    """Which days sold out if this column is the stock, or None if it does not look like that."""
    role, stock = columns.role(column.title), columns.known_numbers(column)
    if len(stock) != len(sold):
        return None
    if role in ("stock", "") and (stock >= sold).all() and (stock > sold).any():
        return (stock == sold) & (sold > 0)
    if role == "stock" and _is_leftover(column.title, sold, stock):
        return stock == 0
    return None


def _flags(column: ColumnView) -> np.ndarray | None:
    """The answers in a column such as "Sold out", or None for any other column."""
    named = _FLAG.fullmatch(columns.words(column.title)[:MAX_MATCHED])
    return columns.answers(column) if named else None


def _is_leftover(title: str, sold: np.ndarray, stock: np.ndarray) -> bool:
    """Whether a stock is what was left at night: it is 0 on a day with sales, and is no flag."""
    emptied = np.any((stock == 0) & (sold > 0)) and np.nanmax(stock) > 1
    return bool(emptied and not _OPENING.search(columns.words(title)))
