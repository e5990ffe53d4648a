"""A queue with one server: choose the service rate that trades waiting against capacity.

Gaps between arrivals and service times are Weibull, a family that runs from constant through
exponential to bursty. θ holds the mean and the Weibull exponent of each, matched to the mean and
variance of its histogram: in a busy queue, the wait depends on little else. A record with a rush
is handed to `rush`.
"""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import brojax as bx
from brojax.base.text import figure
from brojax.problems import rush
from brojax.problems.builtin import BuiltIn, draws_for, from_data, later_errors
from brojax.problems.histogram import Histogram
from brojax.problems.problem import Problem
from brojax.records import patterns
from brojax.records.arrivals import read_arrivals
from brojax.records.record import Record
from brojax.tables import Table

WARM_UP, CUSTOMERS = 50, 200  # Those of one run who are left out of its cost, and those who count.


def mean_sojourn(gaps: jax.Array, services: jax.Array) -> jax.Array:
    """The mean time in the system after the warm-up, from an empty start (Lindley's recursion)."""

    def serve(before: jax.Array, times: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        gap, service = times
        sojourn = jnp.maximum(before - gap, 0) + service
        return sojourn, sojourn

    return jax.lax.scan(serve, jnp.zeros((), services.dtype), (gaps, services))[1][WARM_UP:].mean()


def simulate(
    server_cost: float, key: chex.PRNGKey, rate: jax.Array, theta: dict[str, jax.Array]
) -> jax.Array:
    """The mean number of customers present, plus `server_cost` times the speed-up over today."""
    gap_key, service_key = jax.random.split(key)
    gaps = theta["gap"] * _weibull(gap_key, theta["gap_exponent"])
    services = _weibull(service_key, theta["service_exponent"]) / rate
    return mean_sojourn(gaps, services) / theta["gap"] + server_cost * rate * theta["service"]


def problem(
    table: Table | Record | None = None, server_cost: float = 2.0, **reading: Any
) -> Problem:
    """The problem for a table of gaps or times of arrival, and of service times.

    The columns' lengths may differ. Running the server at today's rate costs as much as keeping
    `server_cost` customers present.
    """
    if not server_cost > 0:
        raise ValueError(f"The server cost must be above zero: got {server_cost:g}.")
    rng = np.random.default_rng(0)
    example = Record(np.c_[rng.exponential(5.0, 30), rng.gamma(2.0, 2.0, 30)], ("gap", "service"))
    read = functools.partial(read_arrivals, **reading)
    return from_data(table, example, read, functools.partial(_make, server_cost))


def _make(server_cost: float, record: Record) -> BuiltIn:
    gaps, services = times = [column[np.isfinite(column)] for column in record.values.T]
    for name, column in zip(record.names, times, strict=True):
        if not column.any():
            raise ValueError(f"Every {name} time is zero. Record the times in a finer unit.")
    means = np.array([gaps.mean(), services.mean()])
    found = rush.Rush.find(gaps, services, server_cost)

    def check(level: float) -> list[str]:
        messages = patterns.drift(services, level, "Service", "its mean time", np.mean)
        if found is None or patterns.spells(gaps) >= rush.TESTS * level:
            return messages
        place = f"customer {found.peak + 1:,}"
        if record.days is not None:
            place = "{}:{:02}".format(*divmod(int(record.days[found.peak] % 1 * 1440), 60))
        return [
            f"There is a rush: at the busiest times, as around {place}, customers come "
            f"{found.factor:.2g} times as fast as on average. The decision allows for it, by "
            "following the file's own arrivals through the day.",
            *messages,
        ]

    def advice(rate: jax.Array) -> str:
        unit = f"per {record.unit or 'unit of time'}"
        each = figure(1 / float(rate))
        if record.unit:
            each += f" {record.unit}s"
        return (
            f"Serve {figure(float(rate))} customers {unit}: take {each} over each, against "
            f"{figure(means[1])} today."
        )

    if found is None:
        fields = _steady(server_cost, record, times)
    else:
        fields = _rushed(server_cost, record, found, means)
    return BuiltIn(
        start=(2 if found is None else min(1 + found.factor, 20)) / means[0],
        constraint=bx.Box(1 / means[0], jnp.inf),  # Any slower, and the queue grows for ever.
        labels=["service rate"],
        unit="customers",
        score=functools.partial(_replay, server_cost, record, means),
        record=record,
        check=check,
        advice=advice,
        **fields,
    )


def _steady(server_cost: float, record: Record, times: list[np.ndarray]) -> dict[str, Any]:
    """The fields of the problem, where arrivals have one rate all day."""
    histograms = dict(zip(record.names, map(Histogram.of, times), strict=True))

    def theta(probabilities: Callable[[int, Histogram], np.ndarray]) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for seed, (name, histogram) in enumerate(histograms.items()):
            found |= _parameters(name, *histogram.moments(probabilities(seed, histogram)))
        return found

    return {
        "simulate": jax.tree_util.Partial(simulate, server_cost),
        "posterior": theta(lambda seed, bins: bins.posterior(seed, draws_for(record))),
        "plug_in": theta(lambda _, bins: bins.best_fit()),
        "imagine": lambda *wanted: theta(lambda _, bins: bins.imagine(*wanted)),
        "inputs": {f"{name} times": [name, f"{name}_exponent"] for name in histograms},
        "runs": 16,
    }


def _rushed(
    server_cost: float, record: Record, found: rush.Rush, means: np.ndarray
) -> dict[str, Any]:
    """The fields of the problem, where arrivals have a rush."""

    def imagine(
        rng: np.random.Generator, size: int, sets: int, count: int
    ) -> dict[str, np.ndarray]:
        learned, left = (rng.standard_normal((sets, n, 2)) for n in (1, count))
        return found.theta(means, later_errors(learned, left, size, len(record)))

    normals = np.random.default_rng(0).standard_normal((draws_for(record), 2))
    return {
        "simulate": jax.tree_util.Partial(rush.simulate, found.curve, server_cost),
        "outcome": jax.tree_util.Partial(
            rush.another_record, found.curve, server_cost, found.errors[0]
        ),
        "posterior": found.theta(means, normals),
        "plug_in": found.theta(means, np.zeros((1, 2))),
        "imagine": imagine,
        "inputs": {f"{name} times": [name] for name in record.names},
    }


def _replay(
    server_cost: float, before: Record, means: np.ndarray, rate: float, customers: Record
) -> np.ndarray:
    """Each customer's cost, behind any backlog that this rate would have left from `before`."""
    both = np.concatenate([before.values, customers.values])
    gaps, services = np.where(np.isnan(both), means, both).T
    costs = rush.sojourns(gaps, services / means[1] / rate) / gaps.mean()
    return (costs + server_cost * rate * services)[len(before) :]


def _weibull(key: chex.PRNGKey, exponent: jax.Array) -> jax.Array:
    """Times of mean one: standard exponentials raised to `exponent`."""
    logs = -jax.random.gumbel(key, (WARM_UP + CUSTOMERS,))
    return jnp.exp(exponent * logs - jax.lax.lgamma(1 + exponent))


def _parameters(name: str, mean: np.ndarray, variance: np.ndarray) -> dict[str, np.ndarray]:
    """The mean and the Weibull exponent that give this variance, as entries of θ."""
    exponents = np.linspace(0, 6, 601)
    variation = np.sqrt(special.binom(2 * exponents, exponents) - 1)
    exponent = np.interp(np.sqrt(variance) / mean, variation, exponents)
    return {name: mean, f"{name}_exponent": exponent}
