import numpy as np
import pytest
from scipy import optimize, sparse

import brojax as bx
from benchmarks import exact
from brojax.problems import portfolio
from tests.problems.checks import solve


def least_cvar(draws, alpha, cap):
    """Rockafellar and Uryasev's linear program, over the weights, VaR and each draw's excess."""
    count, assets = draws.shape
    found = optimize.linprog(
        np.r_[np.zeros(assets), 1, np.full(count, 1 / ((1 - alpha) * count))],
        A_ub=sparse.hstack([-draws, -np.ones((count, 1)), -sparse.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=[np.r_[np.ones(assets), np.zeros(1 + count)]],
        b_eq=[1],
        bounds=[(0, cap)] * assets + [(None, None)] + [(0, None)] * count,
    )
    return found.x[:assets], found.fun


def test_real_returns_agree_with_the_linear_program_on_the_same_draws(table):
    prices = pytest.importorskip("skfolio.datasets").load_sp500_dataset()
    problem = portfolio.problem(table(**prices.pct_change().iloc[-1000:]), cap=0.2)
    draws = problem.posterior[:2000]
    best, least = least_cvar(draws, 0.9, 0.2)
    weights = solve(problem, draws, bx.CVaR(0.9), 4_000_000)
    ours, equal = (exact.empirical_risk(-draws @ w, "cvar", 0.9) for w in (weights, problem.start))
    assert ours - least < 0.01 * (equal - least)
    np.testing.assert_allclose(weights, best, atol=0.02)
    assert weights.min() >= 0 and weights.max() <= np.float32(0.2)
    assert weights.sum() == pytest.approx(1, abs=1e-5)


def test_the_posterior_has_the_standard_error_of_the_mean():
    returns = np.random.default_rng(0).multivariate_normal([1, 2], [[1, 0.6], [0.6, 4]], 500)
    draws = portfolio.mean_returns(returns)
    np.testing.assert_allclose(draws.mean(0), returns.mean(0))
    np.testing.assert_allclose(np.cov(draws.T), np.cov(returns.T) / 500, rtol=0.1)


def test_a_constant_column_and_fewer_periods_than_assets_work(table):
    data = table(cash=[0.01, 0.01], a=[0.03, -0.02], b=[-0.01, 0.05])
    draws = portfolio.problem(data).posterior
    assert np.isfinite(draws).all()
    np.testing.assert_allclose(draws[:, 0], 0.01, atol=1e-6)


def test_prices_become_returns(table):
    problem = portfolio.problem(table(a=[10, 11, 12.1], b=[50, 45, 54]))
    np.testing.assert_allclose(problem.plug_in, [[0.1, 0.05]])
