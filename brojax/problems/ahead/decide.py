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
# Runs for each order. The first gives 256 scenarios, which place it to a hundredth of the doubt. A
# single day's demand has its luck too, and needs more.
_BUDGET, _BUDGET_WITH_LUCK = 2**14, 2**17


class Day(NamedTuple):
    """One item's day. The root of its demand is centre + doubt × θ + luck × a normal draw."""

    centre: jax.Array
    doubt: jax.Array
    luck: jax.Array
    cost: jax.Array
    price: jax.Array
    whole: jax.Array


def expected_cost(key: chex.PRNGKey, order: jax.Array, theta: jax.Array, day: Day) -> jax.Array:
    """Purchases less sales, averaged over the day's luck in closed form."""
    centre = day.centre + day.doubt * theta
    some = partial_moments(centre, day.luck, 0.0, special.erfc)
    enough = partial_moments(centre, day.luck, jnp.sqrt(order + 1e-12), special.erfc)
    return day.cost * order - day.price * (some[2] - enough[2] + order * enough[0])


def one_day(key: chex.PRNGKey, order: jax.Array, theta: jax.Array, day: Day) -> jax.Array:
    """The same for the demand of a single day, which `Outcomes` needs."""
    luck, rounding = jax.random.split(key)
    root = day.centre + day.doubt * theta + day.luck * jax.random.normal(luck)
    demand = jnp.maximum(root, 0) ** 2
    demand += day.whole * (jnp.floor(demand + jax.random.uniform(rounding)) - demand)
    return day.cost * order - day.price * jnp.minimum(order, demand)


def first_guess(day: Day) -> jax.Array:
    """The critical fractile of the forecast, which is the best amount under `Mean`."""
    z = special.ndtri(1 - day.cost / day.price)
    return jnp.maximum(day.centre + z * jnp.hypot(day.doubt, day.luck), 0) ** 2


def decide(
    key: chex.PRNGKey, forecast: Forecast, prices: np.ndarray, risk: bx.Risk, budget: int | None
) -> bx.Decisions:
    """By item and coming day. A day with no demand has an order of 0, and no risk."""
    (centre, spread), share = forecast.demand, forecast.doubt
    # Weights are solved in units of their own size, so that grams and tonnes get the same search.
    root = np.where(forecast.whole, 1, np.hypot(centre, spread))
    roots = np.array([centre, spread * share**0.5, spread * (1 - share) ** 0.5]) / root
    days = *roots, *np.moveaxis(prices, -1, 0) * root**2, forecast.whole
    lucky = has_term(risk, bx.Outcomes)
    simulate, usual = (one_day, _BUDGET_WITH_LUCK) if lucky else (expected_cost, _BUDGET)
    found, converged = np.zeros((6, *centre.shape)), np.ones(centre.shape, bool)
    for whole in (True, False):
        if (chosen := forecast.live & (forecast.whole == whole)).any():
            given = Day(*(np.asarray(own[chosen], float) for own in days))  # type: ignore[arg-type]
            orders = bx.Box(0.0, np.inf, integer=whole)
            x, error, estimate, converged[chosen] = bx.minimize_each(
                key,
                simulate,
                first_guess,
                dist.Normal(),
                risk,
                orders,
                given=given,
                budget=budget or usual,
            )
            found[:, chosen] = (
                x,
                error,
                estimate.value,
                estimate.low,
                estimate.high,
                estimate.simulations,
            )
    x, error = found[:2] * root**2
    return bx.Decisions(x, error, bx.Estimate(*found[2:]), converged)


def demand_range(forecast: Forecast) -> np.ndarray:
    """The low end, the median and the high end. For counts, the whole numbers between the ends."""
    low, median, high = (forecast.demand.at(end) for end in (-_REACH, 0, _REACH))
    middle = median.round()
    counts = np.minimum(np.ceil(low), middle), middle, np.maximum(np.floor(high), middle)
    return forecast.live * np.where(forecast.whole, counts, (low, median, high))


def promise(forecast: Forecast, prices: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each item, the cost of all its days that holds with probability `SURE`.

    Its days have their own luck, but share their doubt, as they do a misjudged level.
    """
    (centre, spread), days = forecast.demand, x.shape[-1]
    even = [statistics.NormalDist().inv_cdf((n + 0.5) / _FUTURES) for n in range(_FUTURES)]
    scores = np.random.default_rng(0).permuted([even] * (days + 1), axis=1)  # A Latin hypercube.
    total = np.zeros((len(x), _FUTURES))
    for day in range(days):
        doubt, own = forecast.doubt[:, day, None], (slice(None), day, None)
        z = doubt**0.5 * scores[0] + (1 - doubt) ** 0.5 * scores[day + 1]
        demand = RootNormal(centre[own], spread[own]).at(z)
        demand = np.where(forecast.whole[own], demand.round(), demand)
        total += prices[own][..., 0] * x[own] - prices[own][..., 1] * np.minimum(x[own], demand)
    return np.quantile(total, SURE, 1, method="higher")
