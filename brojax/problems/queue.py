"""A queue with one server: choose the service rate that trades waiting against capacity.

Gaps between arrivals and service times are Weibull, a family that runs from constant through
exponential to bursty. θ holds the mean and the Weibull exponent of each, matched to the mean and
variance of its histogram: in a busy queue, the wait depends on little else.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import brojax as bx
from brojax.problems import Problem
from brojax.problems.histogram import Histogram
from brojax.tables import Table

WARM_UP, CUSTOMERS = 50, 200


def mean_sojourn(gaps: jax.Array, services: jax.Array) -> jax.Array:
    """The mean time in the system after the warm-up, from an empty start (Lindley's recursion)."""

    def serve(before: jax.Array, times: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        gap, service = times
        sojourn = jnp.maximum(before - gap, 0) + service
        return sojourn, sojourn

    return jax.lax.scan(serve, jnp.zeros((), services.dtype), (gaps, services))[1][WARM_UP:].mean()


def simulate(
    server_cost: float, key: jax.Array, rate: jax.Array, theta: dict[str, jax.Array]
) -> jax.Array:
    """The mean number of customers present, plus `server_cost` times the speed-up over today."""
    gap_key, service_key = jax.random.split(key)
    gaps = theta["gap"] * _weibull(gap_key, theta["gap_exponent"])
    services = _weibull(service_key, theta["service_exponent"]) / rate
    return mean_sojourn(gaps, services) / theta["gap"] + server_cost * rate * theta["service"]


def problem(table: Table | None = None, server_cost: float = 2.0) -> Problem:
    """From the columns `gap` and `service`, in one unit of time. Their lengths may differ.

    Running the server at today's rate costs as much as keeping `server_cost` customers present.
    """
    if not server_cost > 0:
        raise ValueError(f"The server cost must be above zero: got {server_cost:g}.")
    if table is None:
        rng = np.random.default_rng(0)
        times = {"gap": rng.exponential(5.0, 30), "service": rng.gamma(2.0, 2.0, 30)}
    else:
        times = {name: table.numbers(name, minimum=0, ragged=True) for name in ("gap", "service")}
    for name, column in times.items():
        if not column.any():
            raise ValueError(f"Every {name} time is zero. Record the times in a finer unit.")
    histograms = {name: Histogram.of(column) for name, column in times.items()}

    def theta(probabilities: Callable[[int, Histogram], np.ndarray]) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for seed, (name, histogram) in enumerate(histograms.items()):
            found |= _parameters(name, *histogram.moments(probabilities(seed, histogram)))
        return found

    arrival_rate = 1 / times["gap"].mean()
    return Problem(
        jax.tree_util.Partial(simulate, server_cost),
        start=2 * arrival_rate,
        constraint=bx.Box(arrival_rate, jnp.inf),  # Any slower, and the queue grows for ever.
        posterior=theta(lambda seed, own: own.posterior(seed)),
        plug_in=theta(lambda _, own: own.best_fit()),
        labels=["service rate"],
        imagine=lambda *wanted: theta(lambda _, own: own.imagine(*wanted)),
        unit="customers",
        inputs={f"{name} times": [name, f"{name}_exponent"] for name in times},
    )


def _weibull(key: jax.Array, exponent: jax.Array) -> jax.Array:
    """Times of mean one: standard exponentials raised to `exponent`."""
    logs = -jax.random.gumbel(key, (WARM_UP + CUSTOMERS,))
    return jnp.exp(exponent * logs - jax.lax.lgamma(1 + exponent))


def _parameters(name: str, mean: np.ndarray, variance: np.ndarray) -> dict[str, np.ndarray]:
    exponents = np.linspace(0, 6, 601)
    variation = np.sqrt(special.binom(2 * exponents, exponents) - 1)
    exponent = np.interp(np.sqrt(variance) / mean, variation, exponents)
    return {name: mean, f"{name}_exponent": exponent}
