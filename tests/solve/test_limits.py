"""Limits on simulated outputs, and risks of single outcomes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import brojax as bx
from benchmarks import limits
from benchmarks.simopt.problems import PROBLEMS

KNOWN = [0.0]
MEAN = bx.Mean()


@pytest.mark.parametrize(
    ("name", "start", "best", "price"),
    [
        ("VaR(0.9)", 100.0, 145.71, 193.9),
        ("Mean()", 300.0, 136.78, 216.8),
        ("Mean()", 0.0, 136.78, 216.8),
    ],
)
def test_a_limit_on_an_indicator_is_met_from_any_start(name, start, best, price):
    found = limits.least_stock(1, name, start)
    out = found.limits["out"]
    assert found.status is bx.Status.CONVERGED and found.x == pytest.approx(best, rel=0.004)
    assert out.price == pytest.approx(price, rel=0.1)
    assert abs(stats.norm(*limits.SHELVES[name]).sf(found.x) - out.value) < 2 * (
        out.high - out.value
    )


def test_three_facilities_share_one_service_level():
    found = PROBLEMS["FACSIZE-1"].solve(0, None)
    np.testing.assert_allclose(found.x, [191.36, 190.79, 194.93], rtol=0.01)


def disc(key, x, theta):
    load = x @ x + theta + jax.random.normal(key)
    return {"cost": x @ jnp.array([3.0, 4.0]), "load": load, "spare": -load, "first": x[0]}


def test_the_low_side_is_the_bad_one_under_at_least_and_a_loose_limit_is_free(key):
    wanted = {
        "spare": bx.Limit(bx.CVaR(0.9), at_least=-26.755),
        "first": bx.Limit(bx.Mean(), at_least=-9, at_most=9),
    }
    found = bx.minimize(key, disc, jnp.zeros(2), dist.Normal(), bx.Mean(), limits=wanted)
    np.testing.assert_allclose(found.x, [-3, -4], atol=0.01)
    spare, first = found.limits["spare"], found.limits["first"]
    assert (spare.value, spare.price) == pytest.approx((-26.755, 0.5), rel=0.01)
    assert (first.value, first.price, first.bound) == pytest.approx((float(found.x[0]), 0, -9))
    assert "bound -26.755, price 0.5" in repr(found)
    scored = bx.evaluate(key, disc, found.x, dist.Normal(), bx.CVaR(0.9), output="load")
    assert scored.value == pytest.approx(26.755, abs=0.05)


def test_what_no_decision_meets_is_infeasible_and_by_how_much(key):
    with pytest.warns(
        UserWarning, match=r"out is 0\.18\d*, which misses its bound of 0.05 by 0\.13"
    ):
        found = limits.least_stock(0, "Mean()", constraint=bx.Box(0.0, 120.0))
    assert found.status is bx.Status.INFEASIBLE and found.x == 120
    with pytest.warns(UserWarning, match="misses its bound of -1 by"):
        wanted = {"load": bx.Limit(bx.Mean(), at_most=-1)}
        found = bx.minimize(key, disc, jnp.ones(2), dist.Normal(), bx.Mean(), limits=wanted)
    np.testing.assert_allclose(found.x, 0, atol=0.05)


def loads(key, x, theta):
    return {"cost": -x.sum(), "load": jnp.outer(x, jnp.array([1.0, 2.0])) + theta}


def test_a_limit_on_an_array_bounds_each_entry_under_jit_too(key, tmp_path):
    def solve(bounds):
        limits = {"load": bx.Limit(MEAN, at_most=bounds, at_least=-50.0)}
        return bx.minimize(key, loads, np.ones(2), KNOWN, MEAN, limits=limits, budget=20_000)

    bounds = np.array([[3.0, 9.0], [9.0, 4.0]], "f4")
    found = solve(bounds)
    load = found.limits["load"]
    np.testing.assert_allclose(found.x, [3, 2], rtol=1e-3)
    np.testing.assert_allclose(
        [load.value, load.price], [[[3, 6], [2, 4]], [[1, 0], [0, 0.5]]], atol=0.01
    )
    assert load.bound.tolist() == bounds.tolist() and "load[1, 1]  4" in repr(found)
    bx.save(tmp_path / "found", found)
    assert repr(bx.load(tmp_path / "found")) == repr(found)
    assert jax.eval_shape(solve, bounds).limits["load"].price.shape == (2, 2)
    with pytest.raises(ValueError, match=r"has shape \(3,\), and that output has \(2, 2\)"):
        solve(np.ones(3))


def test_the_entry_that_cannot_be_met_is_named(key):
    limits = {"load": bx.Limit(MEAN, at_least=np.array([1.0, 9.0]))}
    with pytest.warns(UserWarning, match=r"load\[0, 1\] is 4, which misses its bound of 9"):
        bx.minimize(key, loads, np.ones(2), KNOWN, MEAN, bx.Box(0, 2), limits=limits, budget=20_000)


def test_the_cvar_of_one_periods_loss():
    found, best = limits.portfolio(0, budget=400_000)
    np.testing.assert_allclose(found.x, best, atol=0.01)


def test_a_jump_moves_outcomes_across_the_tails_edge(key):
    simulate = bx.Differences(lambda key, x, theta: x + 5.0 * (jax.random.exponential(key) > x))
    problem = simulate, 3.0, KNOWN, bx.Outcomes(bx.CVaR(0.9)), bx.Box(2.5)
    assert bx.minimize(key, *problem, budget=500_000).x == pytest.approx(np.log(50), rel=0.02)


def test_a_mean_return_under_a_limit_on_outcomes(key):
    def loss(key, x, theta):
        return x * (jax.random.normal(key) - theta)

    wanted = {"cost": bx.Limit(bx.Outcomes(bx.CVaR(0.9)), at_most=1.0)}
    found = bx.minimize(key, loss, 0.1, [0.5], bx.Mean(), bx.Box(0), limits=wanted, budget=200_000)
    assert found.x == pytest.approx(1 / (1.754983 - 0.5), rel=0.01)
