import jax
import numpy as np
import pytest

import brojax as bx
from benchmarks import exact
from brojax.problems import newsvendor
from tests.problems.checks import solve


def test_the_mean_cost_of_100_000_amounts_is_least_at_the_critical_quantile(key, table):
    demand = np.random.default_rng(0).lognormal(3, 0.5, 100_000)
    problem = newsvendor.problem(table(demand=demand), cost=3, price=12)
    orders, theta = np.quantile(demand, 0.75) * np.array([0.997, 1.003]), problem.posterior.mean(0)
    slope = jax.vmap(jax.vmap(jax.grad(problem.simulate, 1), (None, 0, None)), (0, None, None))
    below, above = np.mean(jax.jit(slope)(jax.random.split(key, 5000), orders, theta), 0)
    assert below < 0 < above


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
