"""Kinds of problem on which a search can stall, or misjudge its answer."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import brojax as bx
from benchmarks import cases
from brojax.base.status import Doubt

pytestmark = pytest.mark.filterwarnings("ignore:Too few posterior draws")


def production(key, x, theta):
    """Coordinate i is best at √(i + 1), where it costs twice that."""
    return jnp.sum(x * theta * jax.random.exponential(key, x.shape) + (1 + jnp.arange(x.size)) / x)


@pytest.mark.parametrize("size", [3, 40, 300])
def test_many_coordinates_come_from_afar_on_a_small_budget(size, key):
    problem = production, np.full(size, 200.0), [1.0], bx.Mean(), bx.Box(0.01)
    x, weights = bx.minimize(key, *problem, budget=20_000).x, 1 + np.arange(size)
    assert np.sum(x + weights / x) < 1.005 * 2 * np.sqrt(weights).sum()


def test_a_search_that_is_cut_short_says_so(key):
    def simulate(key, x, theta):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (theta - x[:-1]) ** 2)

    with pytest.warns(UserWarning, match="still improving"):
        result = bx.minimize(key, simulate, np.full(30, -3.0), [0.9, 1.1], bx.Mean(), budget=400)
    assert result.doubts & Doubt.UNFINISHED


@pytest.mark.filterwarnings("ignore:The pathwise gradient")
def test_a_kink_of_a_small_sample_does_not_hold_the_search():
    reordered, fined = cases.reordering(), cases.penalty(0.0)
    np.testing.assert_allclose(reordered.solve(8, budget=200_000).x, reordered.best, rtol=0.12)
    np.testing.assert_allclose(fined.solve(2, budget=1_000_000).x, fined.best, rtol=0.04)


def on_a_disc(key, x, theta):
    return {
        "cost": -x @ jnp.array([3.0, 4.0]) * (theta + jax.random.normal(key) / 9),
        "r": x @ x - 1,
    }


@pytest.mark.parametrize("x64", [False, True])
def test_a_limit_at_zero_with_no_noise_is_met_despite_rounding(x64, key):
    with jax.enable_x64(x64):
        limits = {"r": bx.Limit(bx.Mean(), at_most=0.0)}
        problem = on_a_disc, jnp.zeros(2), [0.9, 1.1], bx.Mean()
        result = bx.minimize(key, *problem, limits=limits, budget=50_000)
    assert result.status != bx.Status.INFEASIBLE
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=1e-3)


def cliff(key, x, theta):
    """The limit's gradient is zero everywhere, so nothing leads back over its edge."""
    return {"cost": -theta * jnp.tanh(x).sum(), "out": jnp.any(x > 1)}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("budget", [3_000, 100_000])
def test_a_feasible_start_never_ends_infeasible(budget, key):
    limits = {"out": bx.Limit(bx.Mean(), at_most=0.1)}
    problem = cliff, jnp.zeros(6), [1.0], bx.Mean(), bx.Box(0.0, 50.0)
    result = bx.minimize(key, *problem, limits=limits, budget=budget)
    assert result.status != bx.Status.INFEASIBLE
    assert result.x.max() <= 1 or result.warnings


@pytest.mark.filterwarnings("ignore:The starts ended")
def test_regret_looks_for_each_draws_best_from_every_start(key):
    def wells(key, x, theta):  # The least cost is 0 for θ = 0, on the right, and 2 for θ = 1.
        return jnp.minimum((x - 8) ** 2 + 20 * theta, (x + 2 * theta) ** 2 + 2)

    problem = [0.0, 1.0], bx.Regret(bx.WorstCase()), bx.Box(-4.0, 11.0)
    for start in (0.0, 8.0):  # x² + 2 and (x + 2)² cross at -1/2.
        result = bx.minimize(key, wells, start, *problem, starts=8, budget=200_000)
        assert result.x == pytest.approx(-0.5, abs=0.05)


def scaled(key, x, theta):
    return x * theta


def test_a_short_weighted_list_is_scored_exactly(key):
    posterior = bx.Posterior(np.array([1.0, 2, 50, 900]), weights=[0.5, 0.48, 0.02, 0])
    found = bx.evaluate(key, scaled, 1.0, posterior, bx.Mean(), budget=20_000)
    assert found.value == pytest.approx(2.46, rel=1e-5)


def test_noise_that_flattens_a_two_sided_tail_does_not_make_steps_overshoot():
    """A small sample shows half the true curvature, and a Newton step with it never gets nearer."""

    def cost(key, x, theta):
        noise = jax.random.normal(key, (2,))
        return (x - theta - noise[0]) ** 2 + 2 * (0.3 * theta - 1 - noise[1]) ** 2

    problem = cost, 1.0, dist.Normal(5.0, 1.0), bx.CVaR(0.8)
    found = [bx.minimize(jax.random.key(seed), *problem, budget=30_000).x for seed in range(12)]
    assert np.median(np.abs(np.array(found) - 5.1965)) < 0.035  # The best x is from quadrature.
