import numpy as np
import pytest

import brojax as bx
from benchmarks import exact
from brojax.problems import newsvendor
from tests.problems.checks import solve


def test_the_mean_orders_the_critical_quantile_of_100_000_amounts(table):
    demand = np.random.default_rng(0).lognormal(3, 0.5, 100_000)
    problem = newsvendor.problem(table(demand=demand), cost=3, price=12)
    order = solve(problem, problem.posterior, bx.Mean(), 100_000)
    assert order == pytest.approx(np.quantile(demand, 0.75), rel=0.005)


def test_cvar_on_ten_counts_matches_a_search_and_orders_visibly_less(table):
    demand = np.array([0, 0, 3, 8, 11, 14, 19, 27, 33, 52])
    problem = newsvendor.problem(table(demand=demand), cost=3, price=12)
    bins = problem.simulate.args[0]
    days = np.linspace(bins.low, bins.high, 1001).round()

    def risk(order):
        sold = problem.posterior @ np.minimum(order, days).mean(0)
        return exact.empirical_risk(3 * order - 12 * sold, "cvar", 0.9)

    best = min(np.arange(0, 52, 0.25), key=risk)
    order = solve(problem, problem.posterior, bx.CVaR(0.9), 1_000_000)
    assert risk(order) == pytest.approx(risk(best), rel=0.002)
    assert order < 0.8 * np.quantile(demand, 0.75, method="inverted_cdf")
