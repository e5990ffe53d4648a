"""The newsvendor: order before the day's demand is known, and discard what is left.

θ is the distribution of demand, as the probabilities of a histogram's bins.
"""

import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

import brojax as bx
from brojax.base.text import figure
from brojax.problems.builtin import BuiltIn, from_data
from brojax.problems.demand import learn
from brojax.problems.histogram import Histogram
from brojax.problems.problem import Problem
from brojax.records import patterns
from brojax.records.demand import demand_record, read_demand
from brojax.records.prices import Amount, check_prices
from brojax.records.record import Record
from brojax.tables import Table

_EXAMPLE = np.array([14.0, 31, 9, 22, 0, 17, 40, 12, 26, 19, 7, 24, 15, 35])  # Made up.


def simulate(
    demand: Histogram,
    cost: float,
    price: float,
    key: chex.PRNGKey,
    order: jax.Array,
    theta: jax.Array,
) -> jax.Array:
    """A day's purchases less its sales. Weighing one day from each bin leaves little noise."""
    sold = jnp.minimum(order, demand.within(key, jnp.arange(theta.size), together=True))
    return cost * order - price * jnp.sum(theta * sold)


def one_day(
    demand: Histogram,
    cost: float,
    price: float,
    key: chex.PRNGKey,
    order: jax.Array,
    theta: jax.Array,
) -> jax.Array:
    """Purchases less sales on one random day, which `Outcomes` needs."""
    return cost * order - price * jnp.minimum(order, demand.draw(key, theta, ()))


def problem(
    table: Table | Record | None = None,
    column: str | None = None,
    cost: Amount = 5.0,
    price: Amount = 9.0,
    **reading: Any,
) -> Problem:
    """The problem for a table of daily demand or a log of sales.

    Units are bought at `cost` and sold at `price`. Either may be the name of a column of the table,
    whose latest figure then counts.
    """
    given: tuple[Any, Any] = cost, price
    in_table = isinstance(cost, str) or isinstance(price, str)
    if not in_table:
        check_prices(*given)
    elif table is None:
        raise ValueError("cost and price can name columns only of a table. Give one, or numbers.")

    def make(record: Record) -> BuiltIn:
        cost, price = given if record.prices is None else record.prices[-1].tolist()
        check_prices(cost, price)

        def quantile(sold: np.ndarray) -> float:
            """The critical fractile, which is the best order for these days."""
            return float(np.sort(sold)[int(np.ceil(len(sold) * (1 - cost / price) - 1e-9)) - 1])

        demand, fields = learn(record)
        sold = record.values[:, 0]
        return BuiltIn(
            jax.tree_util.Partial(simulate, demand, cost, price),  # New data compile nothing.
            start=quantile(sold) if record.brief else sold.mean(),
            constraint=bx.Box(0.0, jnp.inf, integer=demand.whole),
            labels=["order"],
            outcome=jax.tree_util.Partial(one_day, demand, cost, price),
            score=lambda order, days: cost * order - price * np.minimum(order, days.values[:, 0]),
            check=functools.partial(
                patterns.in_demand, record, "the best order", quantile, ahead=True
            ),
            profit=True,
            shows_mean=True,
            advice=lambda order: f"Order {figure(float(order))} a {record.period}.",
            **fields,
        )

    return from_data(
        table,
        demand_record(_EXAMPLE),
        functools.partial(
            read_demand, column=column, prices=given if in_table else None, **reading
        ),
        make,
    )
