"""The speed benchmark's rivals compute the market's exact cost and slope."""

import functools

import numpy as np
import pytest

from benchmarks import exact
from benchmarks.speed import baselines
from benchmarks.speed.grids import check_agreement

THETAS = exact.Market().draws(0, 5)
METHODS = [baselines.simulation_loop] + [
    functools.partial(method, shared=shared)
    for method in (baselines.vectorized, baselines.fused)
    for shared in (False, True)
]


@pytest.mark.parametrize("method", METHODS)
def test_matches_the_closed_form(method):
    low, value, high = (exact.market_cost(price, **THETAS) for price in (11.95, 12.0, 12.05))
    truth = np.array([value, (high - low) / 0.1])
    results = [method(seed, 12.0, THETAS, 50) for seed in range(30)]
    check_agreement("baseline", results, [truth, truth])
    with pytest.raises(AssertionError):
        check_agreement("baseline", results, [1.02 * truth] * 2)
