"""Each item's cost and price: one number for all, one for each column of items, or a column."""

from collections.abc import Sequence

import numpy as np

from brojax.tables import DataError, Table
from brojax.tables.messages import quote

Amount = float | str | Sequence[float]
_AFTER_ALL = 1e9  # More days than any file spans.


def check_prices(cost: float, price: float, place: str = "") -> None:
    """Raise unless 0 < cost < price. `place` names the cell that either came from."""
    if not 0 < cost < price < np.inf:
        start = f"{place}: the" if place else "The"
        raise DataError(
            f"{start} cost ({cost:g}) must be above zero and below the price ({price:g}). "
            "Otherwise the best order is without limit, or nothing."
        )


class Prices:
    """What `--cost` and `--price` stand for in a table.

    Args:
        items: The positions that `--column` names.

    Attributes:
        positions: The columns that the cost or the price is read from.
    """

    def __init__(self, table: Table, cost: Amount, price: Amount, items: Sequence[int]) -> None:
        self._sources = _source(table, "cost", cost, items), _source(table, "price", price, items)
        self.positions = [source for source in self._sources if isinstance(source, int)]

    def on(
        self, part: Table, item: int | None, row_days: np.ndarray, days: np.ndarray
    ) -> np.ndarray:
        """The cost and price on each of some days, given the day of each of a group's rows.

        A day's figure is the median of its rows, or else that of the latest day that has any.
        """
        prices = np.empty((len(days), 2))
        for side, source in enumerate(self._sources):
            if isinstance(source, int):
                column = part.column(source)
                values = column.numbers(blank=np.nan)
                if np.isnan(values).all():
                    column.refuse(np.isnan(values), "is no number.")
                prices[:, side] = _daily_medians(values, row_days, days)
            else:
                prices[:, side] = source[item] if isinstance(source, dict) else source
        return prices

    def check(
        self, part: Table, row_days: np.ndarray, days: np.ndarray, prices: np.ndarray
    ) -> None:
        """Refuse the first of those days on which no order could pay, and name its cell."""
        costs, selling_prices = prices.T
        wrong = ~((costs > 0) & (costs < selling_prices))
        if not wrong.any():
            return
        first = wrong.argmax()
        place = ""
        if self.positions:
            # The figure came from the latest row up to that day, or else from the first after it.
            column = part.column(self.positions[0])
            age = days[first] - row_days
            distance = np.where(age < 0, _AFTER_ALL - age, age)
            place = column.place(np.where(column.missing(), np.inf, distance).argmin())
        check_prices(costs[first], selling_prices[first], place)


def _source(
    table: Table, flag: str, given: Amount, items: Sequence[int]
) -> float | int | dict[int | None, float]:
    """A number, the position of a column, or a number for each of the items' positions."""
    if isinstance(given, str):
        name = given
        if table.whole.has(name):
            return table.whole.find(name)
        try:
            given = list(map(float, name.split(",")))
        except ValueError:
            return table.whole.find(name)  # This raises, and lists the columns.
    amounts = np.ravel(np.asarray(given, float)).tolist()
    if len(amounts) == 1:
        return float(amounts[0])
    if len(amounts) != len(items):
        shown = quote(",".join(f"{amount:g}" for amount in amounts))
        raise DataError(
            f"--{flag} {shown} has {len(amounts)} numbers. "
            "Give one such as 1.5, the name of a column, or one for each name in --column."
        )
    return dict(zip(items, amounts, strict=True))


def _daily_medians(values: np.ndarray, row_days: np.ndarray, days: np.ndarray) -> np.ndarray:
    """For each day, the median of the latest day up to it that has values, or else of the first."""
    known = np.isfinite(values)
    order = np.lexsort((values[known], row_days[known]))
    seen, firsts, counts = np.unique(row_days[known][order], return_index=True, return_counts=True)
    medians = values[known][order][firsts + counts // 2]
    return medians[(np.searchsorted(seen, days, "right") - 1).clip(0)]
