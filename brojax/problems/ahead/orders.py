"""What to order on each coming day, from a file or a frame of sales."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import chex
import numpy as np

import brojax as bx
from brojax.base import trees
from brojax.base.text import counted, figure, printable, table
from brojax.problems.ahead.decide import decide, demand_range, promise
from brojax.problems.ahead.forecast import forecast
from brojax.records import patterns
from brojax.records.history import History, read_history
from brojax.records.prices import Amount
from brojax.risks import as_risk
from brojax.tables import Table, read_table
from brojax.tables.messages import log
from brojax.tables.writing import Cell, write_table
from brojax.typing import RiskLike

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_DAYS = 366  # The model knows no yearly season, so even this is far.
_SHOWN = 6  # Items that are warned of by name.
_MEAN = bx.Mean()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Orders:
    """The outcome of `order_ahead`. Its arrays are by item and coming day.

    Attributes:
        dates: The coming days.
        x: The orders, with their Monte Carlo standard `error`.
        estimate: Each order's risk, as a cost. Under `Mean` it is minus the expected profit.
        promised: By item alone: the cost of all its days that holds 9 times in 10. It is minus a
            cautious profit.
        low, median, high: Demand's median, and the range that holds it on 8 days in 10.
        closed: Whether it is a closing day.
        converged: Whether the search for the order came to its end.
    """

    history: History
    risk: bx.Risk
    dates: np.ndarray
    x: np.ndarray
    error: np.ndarray
    estimate: bx.Estimate
    promised: np.ndarray
    low: np.ndarray
    median: np.ndarray
    high: np.ndarray
    closed: np.ndarray
    converged: np.ndarray

    @property
    def items(self) -> list[str]:
        """The name of each row of the arrays. A file of one item has the name ""."""
        return self.history.names

    @property
    def faults(self) -> dict[str, str]:
        """Why each of the other items has no orders."""
        return self.history.faults

    def rows(self) -> list[list[Cell]]:
        """The sheet: a header, and a row for each item and day. A faulty item's give its fault."""
        heading, sign = f"profit, {self.risk}", -1
        if isinstance(self.risk, bx.Mean):
            heading = "expected profit"
        elif isinstance(self.risk, bx.Regret):
            heading, sign = str(self.risk), 1
        columns = {
            "order": self.x,
            heading: sign * self.estimate.value,
            "demand low": self.low,
            "demand median": self.median,
            "demand high": self.high,
        }
        figures = dict(zip(self.items, np.stack([*columns.values()], -1).tolist(), strict=True))
        closed = dict(zip(self.items, self.closed, strict=True))
        rows: list[list[Cell]] = [[*self.history.by, "date", *columns, "note"]]
        for name, fault in self.history.items.items():
            for day, date in enumerate(self.dates.tolist()):
                cells: list[Cell]
                if fault:
                    cells = [*[None] * len(columns), str(fault)]
                else:
                    cells = [*figures[name][day], "closed" if closed[name][day] else None]
                rows.append([*name.labels, date, *cells])
        return rows

    def to_pandas(self) -> "pd.DataFrame":
        """The sheet as a frame."""
        import pandas as pd

        header, *rows = self.rows()
        frame = pd.DataFrame(rows)
        frame[len(self.history.by)] = pd.to_datetime(frame[len(self.history.by)])
        return frame.set_axis(header, axis=1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sheet as .csv or .xlsx. Names that look like formulas stay text."""
        write_table(path, self.rows())

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Recent sales, and the orders within their range of demand, for up to 12 items."""
        from brojax.problems.ahead.picture import draw  # Only now: Matplotlib is optional.

        return draw(self, figure)

    def __repr__(self) -> str:
        return "\n".join(self.lines(20))

    def lines(self, most: int) -> list[str]:
        """A block for each week, with a row for each of the first `most` items."""
        lines, names = list[str](), [printable(name) or "order" for name in self.items[:most]]
        cells = np.where(self.closed[:most], "closed", np.vectorize(figure)(self.x[:most]))
        for first in range(0, len(self.dates), 7):
            week = slice(first, first + 7)
            head = [f"{date:%a} {date.day} {date:%b}" for date in self.dates[week].tolist()]
            rows = [[name, *row[week]] for name, row in zip(names, cells, strict=True)]
            lines += ["", *table([[printable(" / ".join(self.history.by)), *head], *rows])]
        if len(self.items) > most:
            lines.append(f"and {counted(len(self.items) - most, 'more item')}")
        return lines[1:]


def order_ahead(
    key: chex.PRNGKey,
    data: "Table | str | os.PathLike[str] | pd.DataFrame",
    days: int = 7,
    *,
    by: str | Sequence[str] | None = None,
    column: str | Sequence[str] | None = None,
    using: str | Sequence[str] = (),
    cost: Amount = 5.0,
    price: Amount = 9.0,
    risk: RiskLike = _MEAN,
    budget: int | None = None,
    **reading: Any,
) -> Orders:
    """An order for each item on each of the `days` after the last one with a quantity.

    Demand follows a drifting level, the weekday and the columns in `using`. Leftovers are lost.

    Args:
        data: Dated sales: a frame, a `Table` or a path.
        by: The columns that tell items apart.
        column: The column of sales, or several if each is an item.
        using: Columns that are known beforehand. The coming days are rows with no quantity.
        cost, price: Of one unit: a number, the name of a column, or a number for each `column`.
        budget: Roughly the simulator runs for each order.
        reading: How to read the table, as the command's flags do, such as `stock=` or `last=`.

    >>> import numpy as np
    >>> from brojax.problems import order_ahead
    >>> dates = np.arange("2026-03-02", "2026-03-30", dtype="datetime64[D]")
    >>> sales = {"date": dates, "loaves": [40, 38, 41, 39, 55, 80, 0] * 4}
    >>> orders = order_ahead(key, sales, 7, cost=1, price=4)
    >>> print(orders.dates[5], orders.x[0, 5] > 70, orders.closed[0, 6])
    2026-04-04 True True
    """
    days, risk = as_days(days), as_risk(risk)
    history = read(data, days, by=by, column=column, using=using, cost=cost, price=price, **reading)
    coming, prices = forecast(history), history.prices[:, -days:]
    x, error, estimate, converged = decide(key, coming, prices, risk, budget)
    dates = (history.first + history.sold.shape[1] + np.arange(days)).astype("M8[D]")
    low, median, high = demand_range(coming)
    return Orders(
        history=history,
        risk=risk,
        dates=dates,
        x=x,
        error=error,
        estimate=estimate,
        promised=promise(coming, prices, x),
        low=low,
        median=median,
        high=high,
        closed=coming.closed,
        converged=converged,
    )


def as_days(days: int) -> int:
    """The number of coming days, checked."""
    if trees.as_count(days, "days") > MAX_DAYS:
        raise ValueError(
            f"Orders reach at most {MAX_DAYS} days ahead: got {days:,}. Ask for fewer."
        )
    return int(days)


def read(data: "Table | str | os.PathLike[str] | pd.DataFrame", days: int, **flags: Any) -> History:
    """The history, with a warning for each faulty item and for unnoticed stock-outs."""
    history = read_history(data if isinstance(data, Table) else read_table(data), days, **flags)
    log.info(history.reading)
    faults = [f"{name} has no orders. {fault}" for name, fault in history.faults.items()]
    piles = []
    if not flags.get("stock"):
        for name, sold in zip(history.names, history.sold, strict=True):
            for notice in patterns.pile(sold[sold >= 0], patterns.LEVEL / len(history.sold)):
                piles.append(f"{name}: {notice}" if name else notice)
    for notices in (faults, piles):
        if len(notices) > _SHOWN:
            notices[_SHOWN:] = [
                f"The like holds for {counted(len(notices) - _SHOWN, 'more item')}."
            ]
        for notice in notices:
            warnings.warn(printable(notice), stacklevel=3)
    return history
