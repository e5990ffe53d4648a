"""The paper's two-sided market (section 4.2): set a price that trades waiting against revenue.

Customers and providers arrive as Poisson processes whose rates fall and rise with the price.
θ holds the two sensitivities to price, `customer` and `provider`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import brojax as bx

POTENTIAL_CUSTOMERS, POTENTIAL_PROVIDERS = 40.0, 20.0
CUSTOMERS = 100
REVENUE_WEIGHT = 1 / 25
START = 5.0
CONSTRAINT = bx.Box(1.0, jnp.inf)


def rates(price: Any, theta: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
    """The arrival rates of customers and of providers."""
    # Past an exponent of 30 nobody comes, and the gradient would overflow in float32.
    demand = 2 * jax.nn.sigmoid(-jnp.minimum(theta["customer"] * price, 30.0))
    supply = jnp.tanh(theta["provider"] * price / 2)
    return POTENTIAL_CUSTOMERS * demand, POTENTIAL_PROVIDERS * supply


def simulate(key: jax.Array, price: jax.Array, theta: dict[str, Any]) -> jax.Array:
    """The first hundred customers' mean wait, less weighted revenue."""
    customer_rate, provider_rate = rates(price, theta)
    customer_key, provider_key = jax.random.split(key)
    customers = jnp.cumsum(jax.random.exponential(customer_key, (CUSTOMERS,)) / customer_rate)
    providers = jnp.cumsum(jax.random.exponential(provider_key, (CUSTOMERS,)) / provider_rate)
    waits = jnp.maximum(providers - customers, 0.0)
    return waits.mean() - REVENUE_WEIGHT * price * customer_rate


def model(is_provider: jax.Array, price: jax.Array, count: jax.Array, total: jax.Array) -> None:
    """Each row is `count` inter-arrival times of one side at one price, summing to `total`."""
    prior = dist.Uniform(0.01, 0.5)
    theta = {name: numpyro.sample(name, prior) for name in ("customer", "provider")}
    customer_rate, provider_rate = rates(price, theta)
    rate = jnp.where(is_provider, provider_rate, customer_rate)
    numpyro.sample("total", dist.Gamma(count, rate), obs=total)
