"""The paper's two-sided market (section 4.2): set a price that trades waiting against revenue.

Customers and providers arrive as Poisson processes whose rates fall and rise with the price.
θ holds the two sensitivities to price, `customer` and `provider`.
"""

import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import brojax as bx
from brojax.base.arrays import Array, Float
from brojax.base.text import figure
from brojax.problems.builtin import FEW_DRAWS, BuiltIn, from_data
from brojax.problems.problem import Problem
from brojax.records import patterns
from brojax.records.record import Record

if TYPE_CHECKING:
    from brojax.tables import Table

POTENTIAL_CUSTOMERS, POTENTIAL_PROVIDERS = 40.0, 20.0
CUSTOMERS = 100
REVENUE_WEIGHT = 1 / 25
START = 5.0
CONSTRAINT = bx.Box(1.0, jnp.inf)
SENSITIVITIES = 0.01, 0.5  # The ends of the uniform prior.
_SIDES = "customer", "provider"
_PAPER_TOTALS = np.array([0.257813, 1.743230])  # Ten gaps on each side, at price 10.
_GRID, _DRAWS = 4096, 2**17
_PRICES = 64  # More distinct prices than this are pooled into as many narrow bands.


def rates(price: Float, theta: Mapping[str, Float], xp: ModuleType = jnp) -> tuple[Array, Array]:
    """The arrival rates of customers and of providers."""
    # Past an exponent of 30 nobody comes, and the gradient would overflow in float32.
    demand = 2 / (1 + xp.exp(xp.minimum(theta["customer"] * price, 30.0)))
    supply = xp.tanh(theta["provider"] * price / 2)
    return POTENTIAL_CUSTOMERS * demand, POTENTIAL_PROVIDERS * supply


def simulate(key: chex.PRNGKey, price: jax.Array, theta: Mapping[str, Float]) -> jax.Array:
    """The first hundred customers' mean wait, less weighted revenue."""
    customer_rate, provider_rate = rates(price, theta)
    customer_key, provider_key = jax.random.split(key)
    customers = jnp.cumsum(jax.random.exponential(customer_key, (CUSTOMERS,)) / customer_rate)
    providers = jnp.cumsum(jax.random.exponential(provider_key, (CUSTOMERS,)) / provider_rate)
    waits = jnp.maximum(providers - customers, 0.0)
    return waits.mean() - REVENUE_WEIGHT * price * customer_rate


def model(is_provider: jax.Array, price: jax.Array, count: jax.Array, total: jax.Array) -> None:
    """Each row is `count` inter-arrival times of one side at one price, summing to `total`."""
    prior = dist.Uniform(*SENSITIVITIES)
    theta = {name: numpyro.sample(name, prior) for name in _SIDES}
    customer_rate, provider_rate = rates(price, theta)
    rate = jnp.where(is_provider, provider_rate, customer_rate)
    numpyro.sample("total", dist.Gamma(count, rate), obs=total)


class _Market(BuiltIn):
    """The sides are independent and have one parameter each, so no Markov chain is needed."""

    def infer(self, key: chex.PRNGKey) -> bx.Posterior:
        if self.model is not model or self.nuts_options or isinstance(key, jax.core.Tracer):
            return super().infer(key)
        rng, draws = np.random.default_rng(np.asarray(jax.random.key_data(key))), {}
        count = FEW_DRAWS if self.record.brief else _DRAWS
        for side in _SIDES:
            grid = np.linspace(*SENSITIVITIES, _GRID)
            for _ in range(2):  # Close in on where the density is, however many rows there are.
                likelihood = _log_likelihood(side, grid, *self.data)[0]
                first, last = np.flatnonzero(likelihood > likelihood.max() - 30)[[0, -1]]
                grid = np.linspace(grid[max(first - 1, 0)], grid[min(last + 1, _GRID - 1)], _GRID)
            likelihood = _log_likelihood(side, (grid[1:] + grid[:-1]) / 2, *self.data)[0]
            mass = np.append(0, np.exp(likelihood - likelihood.max()).cumsum())
            ranks = (np.arange(count) + rng.random(count)) / count
            draws[side] = rng.permutation(np.interp(ranks * mass[-1], mass, grid)).reshape(4, -1)
        return bx.Posterior(draws, chains=True)


def problem(table: "Table | Record | None" = None) -> Problem:
    """The problem for a table of `side`, `price` and `gap`, or else for the paper's data set."""
    rows = np.c_[[0, 1], [10, 10], _PAPER_TOTALS / 10].repeat(10, 0)
    return from_data(table, Record(rows, ("side", "price", "gap")), read_market, _make)


def read_market(table: "Table") -> Record:
    """A row for each arrival, in which the side is 1 for a provider."""
    is_provider = table.choices("side", _SIDES) == "provider"
    rows = np.c_[is_provider, table.numbers("price", above=0), table.numbers("gap", minimum=0)]
    reading = f"{np.sum(~is_provider):,} customers' and {is_provider.sum():,} providers' gaps"
    return Record(rows, ("side", "price", "gap"), reading=reading)


def _make(record: Record) -> BuiltIn:
    side, price, gap = record.values.T
    data = _pool(side > 0, price, gap)

    def check(level: float) -> list[str]:
        """Any drift at each side's commonest price. Gaps at other prices are meant to differ."""
        found = []
        for code in np.unique(side):
            prices, counts = np.unique(price[side == code], return_counts=True)
            gaps, name = gap[(side == code) & (price == prices[counts.argmax()])], _SIDES[int(code)]
            found += patterns.drift(gaps, level, f"The {name}s' rate", "the mean gap", np.mean)
        return found

    return _Market(
        simulate,
        START,
        CONSTRAINT,
        model=model,
        data=data,
        plug_in=_best_fit(*data),
        labels=["price"],
        observe=jax.tree_util.Partial(_observe, np.average(data[1], weights=data[2])),
        unit="arrivals on each side",
        inputs={f"the {side}s' sensitivity": [side] for side in _SIDES},
        record=record,
        check=check,
        runs=16,
        advice=lambda price: f"Charge a price of {figure(float(price))}.",
    )


def _observe(price: jax.Array, theta: Mapping[str, Float]) -> dist.Distribution:
    """One further gap on each side."""
    return dist.Exponential(jnp.stack(rates(price, theta)))


def _pool(
    is_provider: np.ndarray, price: np.ndarray, gap: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The model's arguments: the gaps of one side at one price matter only through their sum."""
    distinct, band = np.unique(price, return_inverse=True)
    if distinct.size > _PRICES:
        band = np.digitize(price, np.geomspace(distinct[0], distinct[-1], _PRICES + 1)[1:-1])
    groups, member, count = np.unique(
        2 * band + is_provider, return_inverse=True, return_counts=True
    )
    mean_price, total = np.bincount(member, price) / count, np.bincount(member, gap)
    return groups % 2 == 1, mean_price, count.astype(float), total


def _log_likelihood(
    side: str,
    grid: np.ndarray,
    is_provider: np.ndarray,
    price: np.ndarray,
    count: np.ndarray,
    total: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each sensitivity in the grid, its log likelihood and the arrivals that it expects."""
    rows = np.asarray(is_provider) == (side == "provider")
    rate = rates(price[rows], dict.fromkeys(_SIDES, grid[:, None]), np)[_SIDES.index(side)]
    expected = np.asarray(rate @ total[rows])
    return np.log(rate) @ count[rows] - expected, expected


def _best_fit(
    is_provider: np.ndarray, price: np.ndarray, count: np.ndarray, total: np.ndarray
) -> dict[str, np.ndarray]:
    """Each side's likeliest sensitivity, with a warning where the prior decides it."""
    if not total.all():
        raise ValueError(f"Every gap at price {price[total.argmin()]:g} is zero. Time them finer.")
    grid, fit = np.geomspace(*SENSITIVITIES, 10_000), {}
    for side, rows in zip(_SIDES, (~is_provider, is_provider), strict=True):
        likelihood, expected = _log_likelihood(side, grid, is_provider, price, count, total)
        fit[side], seen = grid[[likelihood.argmax()]], count[rows].sum()
        if not seen:
            fit[side] = np.mean([SENSITIVITIES], 1)
            warnings.warn(f"The data have no {side} rows, so the prior stands in.", stacklevel=3)
        elif abs(seen - seen.clip(expected.min(), expected.max())) > 4 * np.sqrt(seen):
            warnings.warn(
                f"The data hold {seen:,.0f} {side} arrivals in a time when this market expects "
                f"{expected.min():.3g} to {expected.max():.3g}, so the answer is not to be "
                "trusted. Check the units of price and gap.",
                stacklevel=3,
            )
    return fit
