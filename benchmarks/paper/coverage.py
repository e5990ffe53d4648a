"""How often section 2's interval holds the market's true cost, over repeated data sets."""

from typing import Any

import jax
import numpy as np

import brojax as bx
from benchmarks import exact
from benchmarks.paper import datasets, plug_in
from benchmarks.paper.settings import Rows, Settings
from brojax.problems import market

PRICE, DRAWS, BUDGET = 20.0, 4096, 20_000
SIZES = 2, 5, 10, 30, 100, 1000
RISKS = bx.Mean(), bx.MeanVariance(0.1), bx.VaR(0.9), bx.CVaR(0.9)


def run(settings: Settings) -> Rows:
    """One row for each risk and number of observations on each side."""
    return [measure(risk, size, settings.replications) for risk in RISKS for size in SIZES]


def measure(risk: bx.Risk, size: int, count: int) -> dict[str, Any]:
    """The shares of `count` intervals that hold the true cost, and that lie above and below it."""
    found = []
    for seed, totals in enumerate(datasets.totals(count, size)):
        draws = exact.Market(tuple(totals), size).draws(seed, DRAWS)
        interval = _interval(jax.random.key(seed), bx.Posterior(draws), risk)
        found.append((interval.low, interval.high))
    (low, high), truth = np.array(found).T, plug_in.true_cost(PRICE)
    return {
        "risk": str(risk),
        "observations": size,
        "coverage": float(np.mean((low <= truth) & (truth <= high))),
        "above": float(np.mean(low > truth)),
        "below": float(np.mean(high < truth)),
        "median_width": float(np.median(high - low)),
    }


@jax.jit
def _interval(key: jax.Array, posterior: bx.Posterior, risk: bx.Risk) -> bx.Estimate:
    return bx.true_cost_interval(key, market.simulate, PRICE, posterior, risk, budget=BUDGET)
