"""The days on which the stock ran out, and so hid some demand."""

import re

import numpy as np

from brojax.base.text import counted
from brojax.records import columns
from brojax.tables import DataError, Table
from brojax.tables.messages import log, quote

_FLAG = re.compile(r"(.* )?(sold ?out|stock ?outs?|out of stock|ran out|oos)( .*)?")
_OPENING = re.compile(r"\b(open(ing)?|start(ing)?|begin(ning)?|morning)\b")


def levels(table: Table, position: int) -> np.ndarray:
    """Each row's stock. A column that says whether it sold out stands for none left, or plenty."""
    if (out := _flags(table, position)) is not None:
        return np.where(out, 0, np.inf)
    return table._values(position, 0)


def sold_out(
    table: Table, position: int, sold: np.ndarray, stock: np.ndarray
) -> tuple[np.ndarray, str]:
    """The stock is what there was to sell, or if sales exceed it, what was left."""
    title, out = table.titles[position], sold >= stock
    rule = f"sales reached {title}"
    if _flags(table, position) is not None:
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


def notice(table: Table, column: int) -> None:
    """Warn if another column shows that over one day in twenty sold out."""
    sold = columns.rough(table, column)
    for position, title in table.titles.items():
        kind = columns.role(table, position)
        if (out := _flags(table, position)) is None and position in table._numeric_positions():
            if len(stock := columns.rough(table, position)) != len(sold):
                continue
            if kind in ("stock", "") and (stock >= sold).all() and (stock > sold).any():
                out = (stock == sold) & (sold > 0)
            elif kind == "stock" and _is_leftover(title, sold, stock):
                out = stock == 0
        if out is not None and out.mean() > 0.05:
            log.warning(
                f"{table.name}: the stock seems to have run out on {out.mean():.0%} of the days, "
                f"which hides demand. Give --stock {columns.as_argument(title)}."
            )
            return


def _flags(table: Table, position: int) -> np.ndarray | None:
    named = _FLAG.fullmatch(columns.words(table.titles[position])[:100])
    return columns.answers(table, position) if named else None


def _is_leftover(title: str, sold: np.ndarray, stock: np.ndarray) -> bool:
    emptied = np.any((stock == 0) & (sold > 0)) and np.nanmax(stock) > 1
    return bool(emptied and not _OPENING.search(columns.words(title)))
