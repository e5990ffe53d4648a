"""The paper's data set, and fresh ones from the true market."""

import numpy as np

from benchmarks import exact

PAPER = exact.Market()


def totals(count: int, size: int) -> np.ndarray:
    """For each of `count` data sets, the sums of `size` customer and provider gaps at price 10."""
    rates = np.array(exact.market_rates(10.0, *exact.TRUE_THETA))
    return np.random.default_rng(size).gamma(size, 1 / rates, (count, 2))
