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


@pytest.mark.parametrize(("whole", "varied"), [(True, False), (True, True), (False, False)])
def test_days_that_sold_out_count_as_at_least(table, whole, varied):
    rng = np.random.default_rng(0)
    demand = rng.negative_binomial(6, 0.2, 600) + (not whole) * rng.random(600)
    stock = rng.integers(15, 40, 600) if varied else np.full(600, 22)
    data = table(sold=np.minimum(demand, stock), had=stock)
    problem = newsvendor.problem(data, "sold", 3, 12, stock="had")
    np.testing.assert_allclose(problem.posterior.sum(1), 1)
    order = solve(problem, problem.posterior, bx.Mean(), 50_000)
    assert order == pytest.approx(np.quantile(demand, 0.75), rel=0.08)


def test_a_stock_that_always_ran_out_is_refused(table):
    with pytest.raises(ValueError, match="no limit to demand"):
        newsvendor.problem(table(sold=[4, 4], had=[4, 4]), "sold", stock="had")
