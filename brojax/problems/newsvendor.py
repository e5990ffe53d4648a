"""The newsvendor: order before the day's demand is known, and discard what is left.

θ is the distribution of demand, as the probabilities of a histogram's bins.
"""

import jax
import jax.numpy as jnp
import numpy as np

import brojax as bx
from brojax.problems import Problem
from brojax.problems.histogram import Histogram
from brojax.tables import Table

_EXAMPLE = np.array([14.0, 31, 9, 22, 0, 17, 40, 12, 26, 19, 7, 24, 15, 35])  # Made up.


def simulate(
    demand: Histogram, cost: float, price: float, key: jax.Array, order: jax.Array, theta: jax.Array
) -> jax.Array:
    """A day's purchases less its sales. Weighing one day from each bin leaves little noise."""
    sold = jnp.minimum(order, demand.within(key, jnp.arange(theta.size)))
    return cost * order - price * jnp.sum(theta * sold)


def one_day(
    demand: Histogram, cost: float, price: float, key: jax.Array, order: jax.Array, theta: jax.Array
) -> jax.Array:
    """The same for the demand of a single day."""
    return cost * order - price * jnp.minimum(order, demand.draw(key, theta, ()))


def problem(
    table: Table | None = None, column: str | None = None, cost: float = 5.0, price: float = 9.0
) -> Problem:
    """From one column of daily demand, for units bought at `cost` and sold at `price`."""
    if not 0 < cost < price:
        raise ValueError(
            f"The cost ({cost:g}) must be above zero and below the price ({price:g}). Otherwise "
            "the best order is without limit, or nothing."
        )
    days = _EXAMPLE if table is None else table.numbers(column, minimum=0)
    demand = Histogram.of(days)
    return Problem(
        jax.tree_util.Partial(simulate, demand, cost, price),  # New data compile nothing.
        start=days.mean(),
        constraint=bx.Box(0.0, jnp.inf, integer=demand.whole),
        posterior=demand.posterior(),
        plug_in=demand.best_fit(),
        labels=["order"],
        imagine=demand.imagine,
        unit="days",
        period="a day",
        inputs={"demand": range(demand.low.size)},
        outcome=jax.tree_util.Partial(one_day, demand, cost, price),
    )
