"""An (s, S) inventory policy: when stock is below s in the morning, order up to S.

Orders arrive at once, and unmet demand waits. θ is the distribution of daily demand, as the
probabilities of a histogram's bins. The cost jumps whenever an order moves to another day, which
the pathwise gradient misses, so the simulator is wrapped in `Differences`.
"""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

import brojax as bx
from brojax.base.arrays import Array
from brojax.base.text import figure
from brojax.problems.builtin import BuiltIn, from_data
from brojax.problems.demand import learn
from brojax.problems.histogram import Histogram
from brojax.problems.problem import Problem
from brojax.records import patterns
from brojax.records.demand import demand_record, read_demand
from brojax.records.record import Record, is_whole
from brojax.tables import Table

WARM_UP, DAYS = 16, 48  # The days of one run that are left out of its cost, and those that count.


class Costs(NamedTuple):
    """For each order, and for each unit in stock or owed at the end of a day."""

    order: float
    holding: float
    shortage: float


def _day(
    xp: ModuleType, costs: Costs, policy: Array | tuple[Array, Array], stock: Array, sold: Array
) -> tuple[Array, Array]:
    """The stock at night, and the day's cost."""
    ordered = stock < policy[0]
    stock = xp.where(ordered, policy[1], stock) - sold
    return stock, costs.order * ordered + xp.maximum(costs.holding * stock, -costs.shortage * stock)


def simulate(
    demand: Histogram, costs: Costs, key: chex.PRNGKey, policy: jax.Array, theta: jax.Array
) -> jax.Array:
    """The mean daily cost of `policy`, which holds s and S."""
    reorder, full = policy
    start_key, demand_key = jax.random.split(key)
    # A random point in the cycle, so that the end of the run favours no length of cycle.
    used = jax.random.uniform(start_key) * (full - reorder)
    stock = full - jnp.where(demand.whole, jnp.floor(used), used)
    day = functools.partial(_day, jnp, costs, (reorder, full))
    sales = demand.draw(demand_key, theta, (WARM_UP + DAYS,))
    return jax.lax.scan(day, stock, sales)[1][WARM_UP:].mean()


def replay(costs: Costs, before: np.ndarray, policy: np.ndarray, days: Record) -> np.ndarray:
    """Each day's cost, had the policy run through the days `before`, from anywhere in its cycle."""
    used = (np.arange(WARM_UP) + 0.5) / WARM_UP * _lot(policy)
    stock: Array = policy[1] - (np.floor(used) if is_whole(before) else used)
    daily = []
    for sold in (*before[-DAYS:], *days.values[:, 0]):
        stock, cost = _day(np, costs, policy, stock, sold)
        daily.append(cost.mean())
    return np.array(daily[-len(days) :])


def in_order(policy: jax.Array) -> jax.Array:
    """The nearest policy whose s is at most its S."""
    return jnp.where(policy[0] <= policy[1], policy, policy.mean())


def _lot(policy: Array) -> Array:
    return policy[1] - policy[0]


def problem(
    table: Table | Record | None = None,
    column: str | None = None,
    order_cost: float = 100.0,
    holding_cost: float = 1.0,
    shortage_cost: float = 9.0,
    **reading: Any,
) -> Problem:
    """The problem for a table of daily demand or a log of sales."""
    if not (order_cost >= 0 and holding_cost > 0 and shortage_cost > 0):
        raise ValueError(
            "The holding and shortage costs must be above zero, and the order cost at least zero."
        )
    return from_data(
        table,
        demand_record(np.random.default_rng(0).negative_binomial(3, 0.2, 30).astype(float)),
        functools.partial(read_demand, column=column, **reading),
        functools.partial(_make, Costs(order_cost, holding_cost, shortage_cost)),
    )


def _make(costs: Costs, record: Record) -> BuiltIn:
    if not (days := record.values[:, 0]).any():
        raise ValueError("Every day's demand is zero, so there is nothing to stock.")
    demand, fields = learn(record)
    lot = np.sqrt(2 * costs.order * days.mean() / costs.holding)  # The economic order quantity.

    def advice(policy: Array) -> str:
        reorder, full = map(figure, np.asarray(policy).tolist())
        return (
            f"When a {record.period} starts with less than {reorder} in stock, order up to {full}."
        )

    return BuiltIn(
        bx.Differences(jax.tree_util.Partial(simulate, demand, costs)),
        start=days.mean() + np.array([0, lot]),
        constraint=bx.Box(integer=True) & bx.Linear(_lot, low=0) if demand.whole else in_order,
        labels=["s", "S"],
        score=functools.partial(replay, costs, days),
        check=functools.partial(patterns.in_demand, record, "the mean", np.mean),
        runs=16,
        advice=advice,
        **fields,
    )
