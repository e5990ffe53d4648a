"""How often section 2's interval holds the market's true cost, over repeated data sets."""

from typing import Any

import jax
import numpy as np

import brojax as bx
from benchmarks import exact
from benchmarks.paper import datasets, plug_in
from benchmarks.paper.settings import Settings
from benchmarks.report import Rows
from brojax.problems import market

DRAWS, BUDGET = 4096, 10_000
SIZES = 2, 5, 10, 30, 100
PRICES = 5.0, 20.0  # At 5 the wait, which goes as 1/θ, rules the cost. 20 is near the optimum.
RISKS = bx.Mean(), bx.MeanVariance(0.1), bx.VaR(0.9), bx.CVaR(0.9)


def run(settings: Settings) -> Rows:
    """One row for each number of observations on each side, price and risk."""
    rows = []
    for size in SIZES:
        fitted = posteriors(settings.replications, size)
        rows += [{"observations": size} | measure(fitted, p, r) for p in PRICES for r in RISKS]
    return rows


def posteriors(count: int, size: int) -> list[bx.Posterior]:
    """Exact posterior draws for each of `count` fresh data sets."""
    markets = (exact.Market(tuple(totals), size) for totals in datasets.totals(count, size))
    return [bx.Posterior(each.draws(seed, DRAWS)) for seed, each in enumerate(markets)]


def measure(fitted: list[bx.Posterior], price: float, risk: bx.Risk) -> dict[str, Any]:
    """The shares of intervals that hold the true cost, and that lie above and below it."""
    found = [_interval(seed, price, posterior, risk) for seed, posterior in enumerate(fitted)]
    low, high = np.array([(interval.low, interval.high) for interval in found]).T
    truth = plug_in.true_cost(price)
    return {
        "price": price,
        "risk": str(risk),
        "coverage": float(np.mean((low <= truth) & (truth <= high))),
        "above": float(np.mean(low > truth)),
        "below": float(np.mean(high < truth)),
        "median_width": float(np.median(high - low)),
    }


@jax.jit
def _interval(seed: int, price: float, posterior: bx.Posterior, risk: bx.Risk) -> bx.Estimate:
    key = jax.random.key(seed)
    return bx.true_cost_interval(key, market.simulate, price, posterior, risk, budget=BUDGET)
