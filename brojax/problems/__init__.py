"""Built-in problems, written through the public interface as examples to copy.

Each module has `problem(table=None, **options)`, which returns a `Problem`. With no table it
uses a small built-in example. Further keywords say how to read the table, as flags do.
"""

from brojax.problems.ahead.backtesting import OrdersBacktest, backtest_ahead
from brojax.problems.ahead.orders import Orders, order_ahead
from brojax.problems.backtesting import Backtest, backtest
from brojax.problems.problem import Problem

__all__ = [
    "Backtest",
    "Orders",
    "OrdersBacktest",
    "Problem",
    "backtest",
    "backtest_ahead",
    "order_ahead",
]
