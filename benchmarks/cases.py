"""Problems whose best decision has a closed form, each hard in its own way."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import optimize, stats

import brojax as bx
from benchmarks import exact

ALPHA = 0.9
SHIFT = exact.normal_shift("cvar", ALPHA)


@dataclasses.dataclass(frozen=True)
class Case:
    """The arguments of `minimize`, and the right answer."""

    simulate: Callable[..., Any]
    start: Any
    posterior: Any
    risk: bx.Risk
    best: Any
    constraint: Any = None

    def solve(self, seeds: int, **options: Any) -> bx.Result:
        """One result for each seed, on a leading axis."""
        arguments = self.simulate, self.start, self.posterior, self.risk, self.constraint
        results = [
            bx.minimize(jax.random.key(seed), *arguments, **options)._replace(path=None)
            for seed in range(seeds)
        ]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _rescaled(
    units: jax.Array, cost_unit: jax.Array, key: jax.Array, x: jax.Array, theta: jax.Array
) -> jax.Array:
    x = x / units
    return cost_unit * (jnp.sum(x**2 / 2 - 5 * x) + x.sum() * (theta + jax.random.normal(key)))


def bowl(units: Any = (1.0, 1.0), cost_unit: float = 1.0, start: float = 1.0) -> Case:
    """A noisy bowl in any units. `start` is in the bowl's own, in which the best is near 3."""
    units = jnp.array(units)
    simulate = jax.tree_util.Partial(_rescaled, units, jnp.array(cost_unit))
    posterior = dist.Normal(0.0, 1.0)
    return Case(simulate, start * units, posterior, bx.CVaR(ALPHA), (5 - SHIFT) * units)


def _newsvendor(key: jax.Array, order: jax.Array, rate: jax.Array) -> jax.Array:
    return 3 * order - 12 * jnp.minimum(order, jax.random.exponential(key) / rate)


def newsvendor(start: float = 0.0) -> Case:
    """A kink in every run, from a start on the bound. Cost rises with the rate, so VaR is plain."""
    best = np.log(4) / stats.gamma.ppf(ALPHA, 10, scale=1 / 200)
    return Case(_newsvendor, start, dist.Gamma(10.0, 200.0), bx.VaR(ALPHA), best, bx.Box(0.0))


def cautious_newsvendor() -> Case:
    """The same under CVaR: a quarter of the days in the worst tenth of worlds sell out."""
    law = stats.gamma(10, scale=1 / 200)

    def excess(order: float) -> float:
        tail = law.expect(lambda rate: np.exp(-rate * order), lb=law.ppf(ALPHA), conditional=True)
        return float(tail) - 1 / 4

    return dataclasses.replace(
        newsvendor(), risk=bx.CVaR(ALPHA), best=optimize.brentq(excess, 1, 99)
    )


def kink() -> Case:
    """A corner in the risk itself, with unequal slopes."""

    def simulate(key: jax.Array, x: jax.Array, theta: jax.Array) -> jax.Array:
        return jnp.maximum(3 - x, 5 * (x - 3)) + x * (theta + 0.3 * jax.random.normal(key))

    return Case(simulate, 40.0, dist.Normal(0.0, 0.1), bx.CVaR(ALPHA), 3.0)


def flat() -> Case:
    """A quartic, with no curvature at its minimum."""

    def simulate(key: jax.Array, x: jax.Array, theta: jax.Array) -> jax.Array:
        return (x - 3) ** 4 * jnp.exp(theta) * jax.random.exponential(key)

    return Case(simulate, -20.0, dist.Normal(0.0, 0.5), bx.CVaR(ALPHA), 3.0)


def boundary() -> Case:
    """One coordinate ends on its bound."""
    best = np.array([5 - SHIFT, 2.0])
    return dataclasses.replace(bowl(), constraint=bx.Box(0.0, [np.inf, 2.0]), best=best)


def wide(dimension: int) -> Case:
    """Many coordinates, with curvatures that differ by a factor of 100."""
    curvature, centre = np.geomspace(0.1, 10, dimension), np.linspace(1, 5, dimension)

    def simulate(key: jax.Array, x: jax.Array, theta: jax.Array) -> jax.Array:
        target = centre + jax.random.normal(key, (dimension,))
        return jnp.sum(curvature * ((x - target) ** 2 / 2 + theta * x))

    best = centre - 0.2 * SHIFT
    return Case(simulate, jnp.ones(dimension), dist.Normal(0.0, 0.2), bx.CVaR(ALPHA), best)


def valley() -> Case:
    """A narrow diagonal valley, with a condition number of 100."""

    def simulate(key: jax.Array, x: jax.Array, theta: jax.Array) -> jax.Array:
        across, along = (x - jnp.array([2.0, 5.0])) @ jnp.array([[1.0, 1.0], [-1.0, 1.0]])
        first, second = jax.random.normal(key, (2,))
        return 100 * (across + first / 10) ** 2 + (along + theta + second) ** 2

    return Case(simulate, jnp.array([20.0, 20.0]), dist.Normal(0.0, 1.0), bx.Mean(), [2.0, 5.0])


def rotated_valley(dimension: int = 10, condition: float = 1e4) -> Case:
    """A valley along no axis. θ shifts every coordinate, and each run shifts each on its own."""
    rotation = stats.ortho_group.rvs(dimension, random_state=0)
    hessian = rotation * np.geomspace(1, condition, dimension) @ rotation.T
    centre = np.linspace(1, 5, dimension)

    def simulate(key: jax.Array, x: jax.Array, theta: jax.Array) -> jax.Array:
        away = x - centre - theta - jax.random.normal(key, (dimension,))
        return away @ hessian @ away / 2

    return Case(simulate, jnp.zeros(dimension), dist.Normal(0.0, 1.0), bx.Mean(), centre)


def rosenbrock() -> Case:
    """A curved valley from the usual start, with noise in both terms."""

    def simulate(key: jax.Array, x: jax.Array, theta: jax.Array) -> jax.Array:
        first, second = jax.random.normal(key, (2,))
        return 100 * (x[1] - x[0] ** 2 + first / 10) ** 2 + (theta + second - x[0]) ** 2

    return Case(simulate, jnp.array([-1.2, 1.0]), dist.Normal(1.0, 0.2), bx.Mean(), [1.0, 1.0])


def _reordering(noise: jax.Array, key: jax.Array, x: jax.Array, theta: jax.Array) -> jax.Array:
    phase = jax.random.uniform(key, (2,), maxval=2 * jnp.pi)
    wave = 2**0.5 * jnp.cos(phase[0] + 40 * phase[1] * theta)  # Mean 0 and variance 1 for every θ.
    return x**2 / 2 - 5 * x + x * (theta + noise * wave)


def reordering(noise: float = 5.0, kind: str = "cvar") -> Case:
    """Noise `noise` times the posterior's spread, which reorders scenarios even when shared."""
    simulate = jax.tree_util.Partial(_reordering, jnp.array(noise))
    risk = bx.CVaR(ALPHA) if kind == "cvar" else bx.VaR(ALPHA)
    return Case(simulate, 1.0, dist.Normal(0.0, 1.0), risk, 5 - exact.normal_shift(kind, ALPHA))


def poisson_sales() -> Case:
    """A price, with a Poisson number of buyers. The pathwise gradient says to raise it forever."""

    def simulate(key: jax.Array, price: jax.Array, theta: jax.Array) -> jax.Array:
        return -(price - 2) * jax.random.poisson(key, theta * jnp.exp(-price / 4))

    return Case(simulate, 3.0, dist.Gamma(20.0, 1.0), bx.CVaR(ALPHA), 6.0, bx.Box(2.0, 100.0))


def bernoulli_bid() -> Case:
    """An offer that is taken with a chance that falls with the price."""

    def simulate(key: jax.Array, price: jax.Array, theta: jax.Array) -> jax.Array:
        return -price * jax.random.bernoulli(key, jnp.exp(-theta * price))

    return Case(simulate, 1.0, dist.Gamma(30.0, 300.0), bx.Mean(), 300 / 29, bx.Box(0.0))


def _fined(key: jax.Array, stock: jax.Array, theta: jax.Array) -> jax.Array:
    return stock + 100.0 * (theta * jax.random.exponential(key) > stock)


def penalty(start: float) -> Case:
    """A fixed fine when demand passes the stock."""
    scale = np.exp(2 + 0.2 * stats.norm.ppf(ALPHA))
    best = scale * np.log(100 / scale)
    return Case(_fined, start, dist.LogNormal(2.0, 0.2), bx.VaR(ALPHA), best, bx.Box(0.0))


def portfolio(assets: int = 50) -> tuple[Case, Callable[[Any], float]]:
    """Capped weights under a normal posterior for mean returns, and their exact risk."""
    rng = np.random.default_rng(0)
    mean, volatility = rng.normal(0.06, 0.03, assets), rng.uniform(0.1, 0.4, assets)
    correlation = 0.3 + 0.7 * np.eye(assets)
    covariance = correlation * np.outer(volatility, volatility)
    root, years = np.linalg.cholesky(covariance), 10

    def simulate(key: jax.Array, weights: jax.Array, theta: jax.Array) -> jax.Array:
        return -weights @ (theta + root @ jax.random.normal(key, (assets,)))

    def risk(weights: Any) -> float:
        return float(-weights @ mean + SHIFT * np.sqrt(weights @ covariance @ weights / years))

    equal, whole = np.full(assets, 1 / assets), optimize.LinearConstraint(np.ones(assets), 1, 1)
    best = optimize.minimize(risk, equal, bounds=[(0, 0.1)] * assets, constraints=whole, tol=1e-12)
    posterior = dist.MultivariateNormal(jnp.array(mean), jnp.array(covariance / years))
    return Case(simulate, equal, posterior, bx.CVaR(ALPHA), best.x, bx.Simplex(cap=0.1)), risk
