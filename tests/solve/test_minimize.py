"""The default solver against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import brojax as bx
from benchmarks import cases
from brojax.search.sandwich import MOST


def assert_within_reported_error(found, best, relative):
    np.testing.assert_allclose(found.x, np.broadcast_to(best, found.x.shape), rtol=relative)
    assert np.all(np.abs(found.x - best) <= 4 * found.error)


@pytest.mark.parametrize(
    "case",
    [
        cases.bowl(),
        cases.bowl((1e5, 1e-5), 1e5),
        cases.bowl((1e5, 1e-5), 1e-5, start=0.0),
        cases.bowl(start=1e5),
    ],
)
def test_units_and_start_do_not_matter(case):
    found = case.solve(2, budget=100_000)
    assert_within_reported_error(found, case.best, 0.03)
    assert np.all(found.simulations <= 100_000)


def test_reported_error_matches_the_scatter():
    """`python -m benchmarks budgets` measures this on more seeds, cases and budgets."""
    case = cases.bowl()
    found = case.solve(20, budget=100_000)
    assert 0.6 < np.linalg.norm(found.x - case.best) / np.linalg.norm(found.error) < 1.5


def test_a_budget_of_a_thousand_ends_on_the_bound():
    case = cases.boundary()
    found = case.solve(20, budget=1000)
    assert np.all(found.simulations <= 1000) and np.all(found.status == bx.Status.OUT_OF_BUDGET)
    np.testing.assert_allclose(np.median(found.x, 0), case.best, rtol=0.05)


@pytest.mark.parametrize("case", [cases.valley(), cases.flat()], ids=["valley", "flat"])
def test_stops_by_itself(case):
    found = case.solve(2)
    assert np.all(found.status == bx.Status.CONVERGED) and np.all(found.simulations < 10**7)
    np.testing.assert_allclose(found.x, np.broadcast_to(case.best, found.x.shape), rtol=3e-3)


@pytest.mark.parametrize("shared", [True, False])
def test_inner_bias_is_removed(key, shared):
    case = cases.reordering(5.0)
    values, grads = bx.nested_value_and_grad(case.simulate, 8, shared)(
        key, case.best, case.posterior.sample(key, (4000,))
    )
    assert jax.grad(case.risk)(values) @ grads > 1  # The plain estimator is far off.
    assert_within_reported_error(
        case.solve(1, budget=2_000_000, shared_noise=shared), case.best, 0.02
    )


@pytest.mark.parametrize("start", [1e-3, 1000.0])
def test_a_fixed_penalty_switches_to_differences(key, start):
    case = cases.penalty(start)
    arguments = case.simulate, case.start, case.posterior, case.risk, case.constraint
    with pytest.warns(UserWarning, match="switched to differences"):
        found = bx.minimize(key, *arguments, budget=2_000_000)
    assert found.switched and found.simulations <= 2_000_000
    assert_within_reported_error(found, case.best, 0.08)


def test_likelihood_ratio_with_an_optax_optimizer():
    def offer(key, price, theta):
        chance = jnp.exp(-theta * price)
        sold = jax.random.bernoulli(key, chance)
        return -price * sold, jax.scipy.stats.bernoulli.logpmf(sold, chance)

    case = dataclasses.replace(
        cases.bernoulli_bid(), simulate=bx.LikelihoodRatio(offer), constraint=bx.Box(0.1)
    )
    found = case.solve(1, budget=300_000, optimizer=optax.adam(0.2), check=False)
    assert_within_reported_error(found, case.best, 0.05)


@pytest.mark.parametrize(
    "case", [cases.rotated_valley(), cases.rosenbrock(), cases.cautious_newsvendor(), cases.kink()]
)
def test_valleys_and_kinks_on_few_runs(case):
    assert_within_reported_error(case.solve(2, budget=200_000), case.best, 0.006)


@pytest.mark.parametrize("dimension", [200, MOST + 1])
def test_many_coordinates(dimension):
    case = cases.wide(dimension)
    found = case.solve(1, budget=100_000 if dimension <= MOST else 30_000)
    assert np.abs(found.x / case.best - 1).mean() < 0.04
    assert np.isnan(found.error).all() == (dimension > MOST)


def test_a_ball_with_a_risk_of_ones_own(key):
    def cost(key, x, theta):
        return -x @ (jnp.array([3.0, 4.0]) + jax.random.normal(key, (2,))) * theta

    draws = np.random.default_rng(0).uniform(1, 2, 3000)
    found = bx.minimize(key, cost, jnp.zeros(2), draws, jax.nn.logsumexp, bx.Ball(), budget=50_000)
    np.testing.assert_allclose(found.x, [0.6, 0.8], atol=2e-3)
