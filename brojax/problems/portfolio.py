"""A long-only portfolio with a cap on each weight, when the mean returns are uncertain.

θ is the vector of mean returns. The risk is that of having misjudged them, which does not
average out over time as the swings of single periods do.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import brojax as bx
from brojax.problems import Problem
from brojax.tables import Table

DRAWS = 50_000
_LISTED = 12  # The most assets that `brojax worth` values one by one.


def simulate(key: jax.Array, weights: jax.Array, theta: jax.Array) -> jax.Array:
    """The expected loss in one period. It is linear in the returns, so it needs no noise."""
    return -jnp.sum(weights * theta)


def one_period(
    swings: jax.Array, key: jax.Array, weights: jax.Array, theta: jax.Array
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


def problem(table: Table | None = None, cap: float = 1.0) -> Problem:
    """From a column of returns for each asset, with a row for each period."""
    names, returns = _example() if table is None else _read(table)
    start, constraint = np.full(len(names), 1 / len(names)), bx.Simplex(cap)
    draws, periods = mean_returns(returns), len(returns)

    def imagine(rng: np.random.Generator, size: int, sets: int, count: int) -> np.ndarray:
        """Today's uncertainty splits into what the new periods would settle, and what is left."""
        learned, left = (rng.choice(draws, (sets, n)) - returns.mean(0) for n in (1, count))
        return (
            returns.mean(0) + (size**0.5 * learned + periods**0.5 * left) / (size + periods) ** 0.5
        )

    return Problem(
        simulate,
        start,
        constraint,
        posterior=draws,
        labels=names,
        outcome=jax.tree_util.Partial(one_period, returns - returns.mean(0)),
        imagine=imagine,
        unit="periods",
        period="a period",
        inputs={name: [n] for n, name in enumerate(names)} if len(names) <= _LISTED else {},
    )


def _read(table: Table) -> tuple[tuple[str, ...], np.ndarray]:
    names = table.numeric_columns()
    if len(names) < 2 or len(table) < 2:
        raise ValueError(
            "A portfolio needs at least two columns of returns and two rows: the data have "
            f"{len(names)} and {len(table)}."
        )
    returns = np.column_stack([table.numbers(name) for name in names])
    if len(table) >= 5 and returns.min() > 0:
        warnings.warn(
            "Every value is positive, as prices are. The portfolio needs returns: each price "
            "divided by the one before, less one.",
            stacklevel=3,
        )
    return names, returns


def _example() -> tuple[tuple[str, ...], np.ndarray]:
    """Five years of synthetic monthly returns that share a market factor."""
    rng = np.random.default_rng(0)
    market, own = rng.standard_normal((60, 1)), rng.standard_normal((60, 4))
    swings = market * [0.002, 0.02, 0.035, 0.05] + own * [0.012, 0.03, 0.02, 0.05]
    means = np.array([0.003, 0.006, 0.008, 0.011])
    return ("bonds", "property", "shares", "ventures"), means + swings - swings.mean(0)
