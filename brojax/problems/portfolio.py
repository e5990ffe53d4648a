"""A long-only portfolio with a cap on each weight, when the mean returns are uncertain.

θ is the vector of mean returns. The risk is that of having misjudged them, which does not
average out over time as the swings of single periods do.
"""

import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

import brojax as bx
from brojax.problems.builtin import DRAWS, BuiltIn, draws_for, from_data, later_errors
from brojax.problems.problem import Problem
from brojax.records import patterns
from brojax.records.record import Record
from brojax.records.returns import read_returns
from brojax.tables import Table

_LISTED = 12  # The most assets that `brojax worth` values one by one.


def simulate(key: chex.PRNGKey, weights: jax.Array, theta: jax.Array) -> jax.Array:
    """The expected loss in one period. It is linear in the returns, so it needs no noise."""
    return -jnp.sum(weights * theta)


def one_period(
    swings: jax.Array, key: chex.PRNGKey, weights: jax.Array, theta: jax.Array
) -> jax.Array:
    """The loss in one period, with the swings about the mean of one of the data's periods."""
    period = (jax.random.uniform(key) * len(swings)).astype(int)
    return simulate(key, weights, theta + jnp.asarray(swings)[period])


def mean_returns(returns: np.ndarray, draws: int = DRAWS) -> np.ndarray:
    """Posterior draws of the mean of normal returns, which has a multivariate t distribution.

    The prior is flat for the mean. For the covariance it is the weakest inverse Wishart whose
    mean is the diagonal of sample variances, so there may be fewer periods than assets.
    """
    periods, assets = returns.shape
    centred = returns - returns.mean(0)
    scatter = centred.T @ centred + np.diag(returns.var(0, ddof=1))
    variances, axes = np.linalg.eigh(scatter / periods)  # Cholesky fails on a constant column.
    rng = np.random.default_rng(0)
    normal = rng.standard_normal((draws // 2, assets)) * np.sqrt(variances.clip(0)) @ axes.T
    errors = normal / np.sqrt(rng.chisquare(periods + 2, (draws // 2, 1)))
    return returns.mean(0) + np.concatenate([errors, -errors])  # Mirrored, for an exact mean.


def problem(table: Table | Record | None = None, cap: float = 1.0, **reading: Any) -> Problem:
    """The problem for a table of each asset's returns or prices."""
    read = functools.partial(read_returns, **reading)
    return from_data(table, _example(), read, functools.partial(_make, cap))


def _make(cap: float, record: Record) -> BuiltIn:
    names, returns = record.names, record.values
    if len(returns) < 2:
        raise ValueError("A portfolio needs at least two periods of returns.")
    draws, mean = mean_returns(returns, draws_for(record)), returns.mean(0)

    def imagine(rng: np.random.Generator, size: int, sets: int, count: int) -> np.ndarray:
        learned, left = (rng.choice(draws, (sets, n)) - mean for n in (1, count))
        return mean + later_errors(learned, left, size, len(returns))

    def advice(weights: jax.Array) -> str:
        held = sorted(zip(np.asarray(weights), names, strict=True), key=lambda pair: -pair[0])
        parts = [f"{weight:.0%} in {name}" for weight, name in held if weight >= 0.005]
        rest = f", and the rest in {len(parts) - 8} others" if len(parts) > 8 else ""
        return f"Hold {', '.join(parts[:8]) or 'a little of each'}{rest}."

    return BuiltIn(
        simulate,
        np.full(len(names), 1 / len(names)),
        bx.Simplex(cap),
        posterior=draws,
        plug_in=mean[None],
        labels=names,
        outcome=jax.tree_util.Partial(one_period, returns - mean),
        imagine=imagine,
        unit="periods",
        period="a period",
        inputs={name: [n] for n, name in enumerate(names)} if len(names) <= _LISTED else {},
        score=lambda weights, periods: -periods.values @ weights,
        record=record,
        check=functools.partial(patterns.in_returns, record),
        profit=True,
        gain="return",
        advice=advice,
    )


def _example() -> Record:
    """Five years of synthetic monthly returns that share a market factor."""
    rng = np.random.default_rng(0)
    market, specific = rng.standard_normal((60, 1)), rng.standard_normal((60, 4))
    swings = market * [0.002, 0.02, 0.035, 0.05] + specific * [0.012, 0.03, 0.02, 0.05]
    means = np.array([0.003, 0.006, 0.008, 0.011])
    names = "bonds", "property", "shares", "ventures"
    return Record(means + swings - swings.mean(0), names, unit="%")
