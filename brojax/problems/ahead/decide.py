"""From a forecast to orders. Each item's day is a condition of one call to `minimize_each`.

θ is the error of the forecast's centre, in standard deviations.
"""

import statistics
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special

import brojax as bx
from brojax.problems.ahead.distribution import RootNormal, partial_moments
from brojax.problems.ahead.forecast import Forecast
from brojax.risks import has_term

SURE = 0.9  # Of a promise, and of each end of demand's range.
_FUTURES = 1024  # They place a promise to about a twentieth of a standard deviation.
_REACH = statistics.NormalDist().inv_cdf(SURE)
# Runs for each order. The first gives 256 scenarios, which place it to a hundredth of the
# forecast's error. A single day's demand has its luck too, and needs more.
_BUDGET, _BUDGET_WITH_LUCK = 2**14, 2**17


class Day(NamedTuple):
    """One item's day. The root of its demand is centre + error × θ + luck × a normal draw."""

    centre: jax.Array
    error: jax.Array
    luck: jax.Array
    cost: jax.Array
    price: jax.Array
    whole: jax.Array


def expected_cost(key: chex.PRNGKey, order: jax.Array, theta: jax.Array, day: Day) -> jax.Array:
    """Purchases less sales, averaged over the day's luck in closed form."""
    centre = day.centre + day.error * theta
    some = partial_moments(centre, day.luck, 0.0, special.erfc)
    enough = partial_moments(centre, day.luck, jnp.sqrt(order + 1e-12), special.erfc)
    return day.cost * order - day.price * (some[2] - enough[2] + order * enough[0])


def one_day(key: chex.PRNGKey, order: jax.Array, theta: jax.Array, day: Day) -> jax.Array:
    """Purchases less sales for one draw of the day's luck, which `Outcomes` needs."""
    luck, rounding = jax.random.split(key)
    root = day.centre + day.error * theta + day.luck * jax.random.normal(luck)
    demand = jnp.maximum(root, 0) ** 2
    demand += day.whole * (jnp.floor(demand + jax.random.uniform(rounding)) - demand)
    return day.cost * order - day.price * jnp.minimum(order, demand)


def first_guess(day: Day) -> jax.Array:
    """The critical fractile of the forecast, which is the best amount under `Mean`."""
    z = special.ndtri(1 - day.cost / day.price)
    return jnp.maximum(day.centre + z * jnp.hypot(day.error, day.luck), 0) ** 2


def decide(
    key: chex.PRNGKey, forecast: Forecast, prices: np.ndarray, risk: bx.Risk, budget: int | None
) -> bx.Decisions:
    """The orders, by item and coming day. A day with no demand has an order of 0, and no risk."""
    (centre, spread), share = forecast.demand, forecast.error_share
    # Weights are solved in units of their own size, so that grams and tonnes get the same search.
    root = np.where(forecast.whole, 1, np.hypot(centre, spread))
    roots = np.array([centre, spread * share**0.5, spread * (1 - share) ** 0.5]) / root
    days = *roots, *np.moveaxis(prices, -1, 0) * root**2, forecast.whole
    lucky = has_term(risk, bx.Outcomes)
    simulate, usual = (one_day, _BUDGET_WITH_LUCK) if lucky else (expected_cost, _BUDGET)
    x, error, value, low, high, runs = np.zeros((6, *centre.shape))
    converged = np.ones(centre.shape, bool)
    for whole in (True, False):
        chosen = forecast.live & (forecast.whole == whole)
        if not chosen.any():
            continue
        given = Day._make(np.asarray(field[chosen], float) for field in days)
        orders = bx.Box(0.0, np.inf, integer=whole)
        settings = simulate, first_guess, dist.Normal(), risk, orders
        found = bx.minimize_each(key, *settings, given=given, budget=budget or usual)
        x[chosen], error[chosen], converged[chosen] = found.x, found.error, found.converged
        value[chosen], runs[chosen] = found.estimate.value, found.estimate.simulations
        low[chosen], high[chosen] = found.estimate.low, found.estimate.high
    return bx.Decisions(
        x * root**2, error * root**2, bx.Estimate(value, low, high, runs), converged
    )


def realised_cost(x: np.ndarray, demand: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Purchases less sales. `prices` has the cost and then the price, on a last axis."""
    return prices[..., 0] * x - prices[..., 1] * np.minimum(x, demand)


def demand_range(forecast: Forecast) -> np.ndarray:
    """The low end, the median and the high end. For counts, the whole numbers between the ends."""
    low, median, high = (forecast.demand.at(end) for end in (-_REACH, 0, _REACH))
    middle = median.round()
    counts = np.minimum(np.ceil(low), middle), middle, np.maximum(np.floor(high), middle)
    return forecast.live * np.where(forecast.whole, counts, (low, median, high))


def promise(forecast: Forecast, prices: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each item, the cost of all its days that holds with probability `SURE`.

    Its days have their own luck, but share the forecast's error, as of a misjudged level.
    """
    (centre, spread), days = forecast.demand, x.shape[-1]
    even = [statistics.NormalDist().inv_cdf((n + 0.5) / _FUTURES) for n in range(_FUTURES)]
    scores = np.random.default_rng(0).permuted([even] * (days + 1), axis=1)  # A Latin hypercube.
    total = np.zeros((len(x), _FUTURES))
    for day in range(days):
        today = np.s_[:, day, None]
        share = forecast.error_share[today]
        z = share**0.5 * scores[0] + (1 - share) ** 0.5 * scores[day + 1]
        demand = RootNormal(centre[today], spread[today]).at(z)
        demand = np.where(forecast.whole[today], demand.round(), demand)
        total += realised_cost(x[today], demand, prices[today])
    return np.quantile(total, SURE, 1, method="higher")
