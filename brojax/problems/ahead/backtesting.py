"""Whether the orders would have paid, beside two rules of thumb."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import chex
import jax
import numpy as np

import brojax as bx
from brojax.base import trees
from brojax.base.progress import progress_bar
from brojax.base.text import counted, figure, table
from brojax.problems.ahead import orders, rules
from brojax.problems.ahead.decide import decide, demand_range, promise, realised_cost
from brojax.problems.ahead.forecast import forecast
from brojax.problems.backtesting import Backtest
from brojax.records.prices import Amount
from brojax.risks import as_risk
from brojax.tables import Table
from brojax.typing import RiskLike

if TYPE_CHECKING:
    import pandas as pd

LABELS = "plug-in", "eight weeks' rule", "orders ahead"
MAX_ORDERS = 20_000_000  # Items by windows by days, which then take a few gigabytes.
_HALF_A_YEAR = 182
_MEAN = bx.Mean()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OrdersBacktest:
    """The outcome of `backtest_ahead`. Its arrays are by item, window and coming day.

    Attributes:
        labels: The ways of ordering: the plug-in, the eight weeks' rule, and `order_ahead`.
        items, faults: As in `Orders`.
        window, horizon: The days behind each decision, and those from one decision to the next.
        firsts: Each window's first scored day, counting from 0. `dates` gives all scored days.
        x, expected: For each way, the orders, and the cost that it reported for them.
        sold: NaN on a day that is not scored.
        prices: The cost and then the price, on a last axis.
        low, high: As in `Orders`, or NaN on a closing day.
        promised: As in `Orders`, by item and window.
    """

    labels: tuple[str, ...]
    by: tuple[str, ...]
    items: list[str]
    faults: dict[str, str]
    reading: str
    window: int
    horizon: int
    firsts: np.ndarray
    dates: np.ndarray
    x: np.ndarray
    expected: np.ndarray
    sold: np.ndarray
    prices: np.ndarray
    low: np.ndarray
    high: np.ndarray
    promised: np.ndarray

    @property
    def realised(self) -> np.ndarray:
        """For each way, each order's purchases less its sales."""
        return realised_cost(self.x, self.sold, self.prices)

    @property
    def mismatch(self) -> np.ndarray:
        """For each way, a day's mean cost of ordering too much or too little, over all items."""
        excess = self.realised - realised_cost(self.sold, self.sold, self.prices)
        return np.nansum(excess, (1, 2, 3)) / np.isfinite(self.sold).any(0).sum()

    @property
    def covered(self) -> float:
        """The share of open days on which sales fell within the 80% range."""
        inside = (self.low <= self.sold) & (self.sold <= self.high)
        return _share(inside, np.isfinite(self.sold + self.low))

    @property
    def broken(self) -> float:
        """The share of promises that were broken, of those whose days are all known."""
        total = np.where(self.x[-1] > 0, self.realised[-1], 0).sum(-1)
        made = np.isfinite(total) & (self.x[-1] > 0).any(-1)
        return _share(total > self.promised + 1e-6 * abs(self.promised), made)

    def item(self, name: str) -> "OrdersBacktest":
        """The backtest of one item alone."""
        row = [self.items.index(name)]
        return dataclasses.replace(
            self,
            items=[name],
            faults={},
            x=self.x[:, row],
            expected=self.expected[:, row],
            sold=self.sold[row],
            prices=self.prices[row],
            low=self.low[row],
            high=self.high[row],
            promised=self.promised[row],
        )

    def scores(self) -> Backtest:
        """Each window's mean cost of a day, over all items, if any of its sales are known."""
        known = np.isfinite(self.sold)
        days = known.any(0).sum(1)
        kept = days > 0

        def per_day(costs: np.ndarray) -> np.ndarray:
            return np.where(known, costs, 0).sum((1, 3))[:, kept] / days[kept]

        x = self.x[:, 0] if len(self.items) == 1 else self.x.swapaxes(1, 2)
        return Backtest(
            labels=self.labels,
            window=self.window,
            horizon=self.horizon,
            firsts=self.firsts[kept],
            x=tuple(map(list, x[:, kept])),
            realised=per_day(self.realised),
            promised=per_day(self.expected),
            dates=self.dates[kept][:, [0, -1]],
        )

    def __repr__(self) -> str:
        rows = [("", "profit a day", "cost of too much or too little")]
        for label, cost, lost in zip(self.labels, self.scores().cost, self.mismatch, strict=True):
            rows.append((label, figure(-cost), figure(lost)))
        return "\n".join([f"Backtest of {counted(len(self.firsts), 'window')}", *table(rows)])


def backtest_ahead(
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
    window: int | None = None,
    horizon: int | None = None,
    budget: int | None = None,
    progress: bool | None = None,
    **reading: Any,
) -> OrdersBacktest:
    """Order from `window` days alone, score on the next `days`, and move on, to the end.

    Of later rows, only the columns in `using` reach a decision. Other arguments are as in
    `order_ahead`.

    Args:
        window: By default 26 weeks, or half of the days if that is less.
        horizon: The days between decisions: by default `days`, or a multiple that gives under 200.
        progress: As in `minimize`.
    """
    days, risk = orders.as_days(days), as_risk(risk)
    flags = {"by": by, "column": column, "using": using, "cost": cost, "price": price}
    history = orders.read(data, 0, **flags, **reading)
    items, length = history.sold.shape
    usual = max(min(_HALF_A_YEAR, length // 2), 1)
    window = trees.as_count(usual if window is None else window, "window")
    usual = days * (max(length - window, 0) // days // 200 + 1)
    horizon = trees.as_count(usual if horizon is None else horizon, "horizon")
    firsts = np.arange(window, length - days + 1, horizon)
    scored = firsts[:, None] + np.arange(days)
    if not np.isfinite(history.sold).any(0)[scored].any():
        raise ValueError(
            f"After a window of {counted(window, 'day')}, the {length:,} days of sales leave no "
            f"{counted(days, 'day')} to score. Shorten the window, or order for fewer days."
        )
    if items * scored.size > MAX_ORDERS:
        raise ValueError(
            f"That makes {items * scored.size:,} orders, over the limit of {MAX_ORDERS:,}. "
            "Lengthen the horizon."
        )
    prices = history.prices[:, firsts - 1, None].repeat(days, 2)
    pays = (prices[..., 0] > 0) & (prices[..., 0] < prices[..., 1])
    prices[~pays] = 1, 2  # Any will do, since such a day is not scored.
    forecasts, by_rules = [], []
    with progress_bar("Backtesting", " windows", len(firsts), progress) as bar:
        for n, first in enumerate(firsts):
            past = history.window(first - window, first, days)
            forecasts.append(forecast(past))
            by_rules.append(_by_rules(past.sold, forecasts[-1].whole, prices[:, n]))
            bar.update()
    # Windows come first, so that an order's place in the batch does not depend on later ones.
    coming = jax.tree.map(lambda *windows: np.array(windows), *forecasts)
    x, _, estimate, _ = decide(key, coming, prices.swapaxes(0, 1), risk, budget)
    low, _, high = np.where(coming.live, demand_range(coming), np.nan).swapaxes(1, 2)
    promised = np.array(list(map(promise, forecasts, prices.swapaxes(0, 1), x))).T
    # No one orders for a closing day, so the rules are not charged for one.
    ways = np.concatenate([np.stack(by_rules, 2) * ~coming.closed, [[x, estimate.value]]])
    return OrdersBacktest(
        labels=LABELS,
        by=history.by,
        items=history.names,
        faults=history.faults,
        reading=history.reading,
        window=window,
        horizon=horizon,
        firsts=firsts,
        dates=(history.first + scored).astype("M8[D]"),
        x=ways[:, 0].swapaxes(1, 2),
        expected=ways[:, 1].swapaxes(1, 2),
        sold=np.where(pays, history.sold[:, scored], np.nan),
        prices=prices,
        low=low,
        high=high,
        promised=promised,
    )


def _by_rules(sold: np.ndarray, whole: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """For each rule, its orders and the cost that it expects of them, by item and day."""
    found = []
    for rule in (rules.flat, rules.eight_weeks):
        demands = rule(sold, prices.shape[1])
        x = rules.critical_fractile(demands, prices)
        x = np.where(whole, x.round(), x)
        expected = rules.mean(realised_cost(x[..., None], demands, prices[:, :, None]), -1)
        found.append([x, np.nan_to_num(expected)])
    return np.array(found)


def _share(flags: np.ndarray, among: np.ndarray) -> float:
    return float(flags[among].mean()) if among.any() else np.nan
