"""Each item's cost and price: one number for all, one for each column of items, or a column."""

from collections.abc import Sequence

import numpy as np

from brojax.tables import DataError, Table
from brojax.tables.cells import fold
from brojax.tables.messages import quote

Amount = float | str | Sequence[float]
_WHY = "Otherwise the best order is without limit, or nothing."


def check_prices(cost: float, price: float, place: str = "") -> None:
    """`place` names the cell that either came from."""
    if not 0 < cost < price < np.inf:
        raise DataError(
            f"{f'{place}: the' if place else 'The'} cost ({cost:g}) must be above zero and below "
            f"the price ({price:g}). {_WHY}"
        )


class Prices:
    """What `--cost` and `--price` stand for in a table.

    Args:
        items: The positions that `--column` names.

    Attributes:
        positions: The columns that they name.
    """

    def __init__(self, table: Table, cost: Amount, price: Amount, items: Sequence[int]) -> None:
        self._sources = [
            _source(table, flag, own, items) for flag, own in (("cost", cost), ("price", price))
        ]
        self.positions = [own for own in self._sources if isinstance(own, int)]

    def on(self, part: Table, item: int | None, rows: np.ndarray, days: np.ndarray) -> np.ndarray:
        """The cost and price on each of some days, given the day of each of a group's rows.

        A day's figure is the median of its rows, or else that of the latest day that has any.
        """
        found = np.empty((len(days), 2))
        for side, source in enumerate(self._sources):
            if isinstance(source, int):
                values = part._values(source, blank=np.nan)
                part._refuse(np.isnan(values) & np.isnan(values).all(), source, "is no number.")
                found[:, side] = _latest(values, rows, days)
            else:
                found[:, side] = source[item] if isinstance(source, dict) else source
        return found

    def check(self, part: Table, rows: np.ndarray, days: np.ndarray, found: np.ndarray) -> None:
        """Refuse the first of those days on which no order could pay, and name its cell."""
        if (wrong := ~((found[:, 0] > 0) & (found[:, 0] < found[:, 1]))).any():
            place = ""
            for position in self.positions[:1]:
                age = days[wrong.argmax()] - rows
                age = np.where(part._missing(position), np.inf, np.where(age < 0, 1e9 - age, age))
                place = part._cell(age.argmin(), position)[0]
            cost, price = found[wrong.argmax()]
            check_prices(cost, price, place)


def _source(
    table: Table, flag: str, given: Amount, items: Sequence[int]
) -> float | int | dict[int | None, float]:
    """A number, the position of a column, or a number for each of the items' positions."""
    if isinstance(given, str):
        if fold(name := given) in map(fold, table.columns):
            return table._find(name)
        try:
            given = list(map(float, name.split(",")))
        except ValueError:
            return table._find(name)
    amounts = np.ravel(np.asarray(given, float)).tolist()
    if len(amounts) == 1:
        return float(amounts[0])
    if len(amounts) != len(items):
        shown = quote(",".join(f"{own:g}" for own in amounts))
        raise DataError(
            f"--{flag} {shown} has {len(amounts)} numbers. "
            "Give one such as 1.5, the name of a column, or one for each name in --column."
        )
    return dict(zip(items, amounts, strict=True))


def _latest(values: np.ndarray, rows: np.ndarray, days: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    order = np.lexsort((values[known], rows[known]))
    seen, firsts, counts = np.unique(rows[known][order], return_index=True, return_counts=True)
    medians = values[known][order][firsts + counts // 2]
    return medians[(np.searchsorted(seen, days, "right") - 1).clip(0)]
