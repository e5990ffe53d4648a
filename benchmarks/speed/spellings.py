"""The market as five people might write it. All have the same expected cost."""

from typing import Any

import jax
import jax.numpy as jnp

from brojax.problems import market
from brojax.problems.market import CUSTOMERS, REVENUE_WEIGHT, rates


def one_array(key: jax.Array, price: jax.Array, theta: Any) -> jax.Array:
    """One (2, 100) draw, summed along its second axis."""
    both = jnp.stack(rates(price, theta))
    times = jnp.cumsum(jax.random.exponential(key, (2, CUSTOMERS)) / both[:, None], axis=1)
    return jnp.maximum(times[1] - times[0], 0).mean() - REVENUE_WEIGHT * price * both[0]


def columns(key: jax.Array, price: jax.Array, theta: Any) -> jax.Array:
    """A (100, 2) draw of uniforms, scaled after it is summed, with `where` for the maximum."""
    demand, supply = rates(price, theta)
    times = -jnp.log1p(-jax.random.uniform(key, (CUSTOMERS, 2))).cumsum(0)
    late = times[:, 1] / supply - times[:, 0] / demand
    return jnp.sum(jnp.where(late > 0, late, 0)) / CUSTOMERS - REVENUE_WEIGHT * price * demand


def one_sum(key: jax.Array, price: jax.Array, theta: Any) -> jax.Array:
    """A single running sum of the differences between gaps."""
    demand, supply = rates(price, theta)
    first, second = (jax.random.exponential(k, (CUSTOMERS,)) for k in jax.random.split(key))
    waits = jax.nn.relu(jnp.cumsum(second / supply - first / demand))
    return jnp.mean(waits) - REVENUE_WEIGHT * price * demand


def scanned(key: jax.Array, price: jax.Array, theta: Any) -> jax.Array:
    """A loop over customers that carries both clocks."""
    demand, supply = rates(price, theta)

    def arrive(clocks: Any, gaps: jax.Array) -> tuple[Any, jax.Array]:
        customer, provider = clocks[0] + gaps[0] / demand, clocks[1] + gaps[1] / supply
        return (customer, provider), jnp.maximum(provider - customer, 0)

    _, waits = jax.lax.scan(arrive, (0.0, 0.0), jax.random.exponential(key, (CUSTOMERS, 2)))
    return waits.mean() - REVENUE_WEIGHT * price * demand


SPELLINGS = {
    "two draws, two sums": market.simulate,
    "one (2, 100) draw": one_array,
    "one (100, 2) draw": columns,
    "one sum of differences": one_sum,
    "a scan": scanned,
}
