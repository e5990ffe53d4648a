"""Simulated limits, whole numbers and several starts."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from scipy import stats

import brojax as bx
from benchmarks import limits
from benchmarks.simopt.problems import PROBLEMS
from brojax.search.race import Race
from tests.quadratic import QUICK_TO_COMPILE

KNOWN = [0.0]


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


def only_whole(simulate):
    def checked(key, x, theta):
        return jnp.where(jnp.all(x % 1 == 0), simulate(key, x, theta), jnp.nan)

    return checked


def test_a_whole_order(key):
    problem = 1.5, dist.Gamma(8.0, 2.0), bx.Mean(), bx.Box(0, integer=True)
    found = bx.minimize(key, only_whole(limits.poisson_order), *problem)
    assert (found.x, found.error, found.status) == (6, 0, bx.Status.CONVERGED)
    assert (found.path % 1 == 0).all()


def test_whole_numbers_are_searched_and_not_rounded(key):
    """The relaxed optimum is (2.25, 3.75), and the best whole point is far from it."""
    allowed = bx.Box(0, integer=True) & bx.Linear(
        lambda x: np.array([[1, 1], [5, 9]]) @ x, high=[6, 45]
    )
    simulate = only_whole(lambda key, x, theta: -5 * x[0] - 8 * x[1] + jax.random.normal(key))
    assert bx.minimize(key, simulate, np.zeros(2), KNOWN, bx.Mean(), allowed).x.tolist() == [0, 5]


def test_whole_numbers_keep_their_sum(key):
    worth, best = np.arange(1.0, 7), np.zeros(6)
    for _ in range(20):  # Greedy is exact for a concave sum.
        best[np.argmax(worth * (np.sqrt(best + 1) - np.sqrt(best)))] += 1
    simulate = only_whole(lambda key, x, theta: -worth @ jnp.sqrt(x))
    allowed = bx.Box(integer=True) & bx.Simplex(total=20)
    found = bx.minimize(key, simulate, np.ones(6), KNOWN, bx.Mean(), allowed, budget=60_000)
    assert found.x.tolist() == best.tolist() and found.simulations <= 60_000


def test_a_tie_is_named(key):
    def cost(key, x, theta):
        return (x - 2.5 - jax.random.normal(key)) ** 2

    found = bx.minimize(key, cost, 9, KNOWN, bx.Mean(), bx.Box(integer=True), budget=30_000)
    assert "could not be told apart" in found.warnings[0]
    assert {float(found.x), float(found.rival)} == {2, 3} and found.error == 1


def clinic(key, x, theta):
    """Six nurses cost 115, and seven cost 117.1."""
    patients = theta * jnp.exp(0.3 * jax.random.normal(key) - 0.045)
    cost = jnp.where(x["nurses"] % 1 == 0, 10 * x["nurses"] + 600 / x["minutes"], jnp.nan)
    return {"cost": cost, "wait": patients * x["minutes"] / x["nurses"]}


def staff(key, most=20.0, **options):
    allowed = bx.Box(
        {"nurses": 1, "minutes": 5}, {"nurses": 12, "minutes": 30}, integer={"nurses": True}
    )
    problem = clinic, {"nurses": 2, "minutes": 15.0}, [11.0], bx.Mean(), allowed
    return bx.minimize(key, *problem, limits={"wait": bx.Limit(bx.Mean(), at_most=most)}, **options)


def test_mixed_numbers_under_a_limit_save_load_and_resume(key, tmp_path, monkeypatch):
    found = staff(key, budget=100_000)
    assert found.x == pytest.approx({"nurses": 6, "minutes": 120 / 11}, rel=2e-3)
    assert found.limits["wait"].price == pytest.approx(2.75, rel=0.02)
    bx.save(tmp_path / "result", found)
    assert repr(bx.load(tmp_path / "result")) == repr(found)

    def interrupted(self, state, measured):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="interrupted"):
        patch.setattr(Race, "tell", interrupted)
        assert staff(key, budget=100_000, checkpoint=tmp_path / "run").x["nurses"] % 1 == 0
    assert staff(key, budget=100_000, checkpoint=tmp_path / "run").x == found.x


def test_all_of_it_runs_under_jit_and_vmap(key):
    solve = jax.vmap(lambda most: staff(key, most, budget=60_000, starts=2))
    found = jax.jit(solve, compiler_options=QUICK_TO_COMPILE)(np.array([20.0, 1.0]))
    assert found.x["nurses"].tolist() == [6, 12] and found.status[1] == bx.Status.INFEASIBLE
    np.testing.assert_allclose(found.x["minutes"], [120 / 11, 5], rtol=0.01)


def wells(key, x, theta):
    return (x * x - 1) ** 2 + 0.3 * x * theta + x * jax.random.normal(key)


def test_starts_find_the_better_minimum_on_one_budget_and_compilation(key, compilations):
    problem = key, wells, 1.0, dist.Normal(1.0, 0.1), bx.Mean()
    assert bx.minimize(*problem, bx.Box(-2, 2), budget=50_000).x > 0
    with compilations() as built, pytest.warns(UserWarning, match="different minima"):
        found = bx.minimize(*problem, bx.Box(-2, 2), starts=6, budget=50_000)
    assert (found.x, found.rival) == pytest.approx((-1.0356, 0.96), abs=0.02)
    assert found.simulations <= 50_000 and "jit(kernel)" not in built
    assert bx.minimize(*problem, bx.Box(-2, -0.1), starts=6).rival is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 2, "optimizer": optax.sgd(0.1)}, "starts= cannot be combined with optimizer="),
        ({"constraint": bx.Box(integer=True) & bx.Ball()}, "not with Ball"),
        ({"constraint": bx.Box(0.2, 0.8, integer=True)}, "no whole number between"),
        ({"constraint": bx.Box(integer=True) & bx.Simplex(total=2.5)}, "No whole numbers"),
        ({"limits": {"wait": bx.Limit(bx.Mean(), at_most=1)}}, r"no output 'wait', only \["),
        ({"limits": {"load": 3}}, "limits must map outputs"),
        ({"limits": {"load": bx.Limit(bx.Outcomes(bx.Mean()), at_most=1)}}, "Outcomes cannot be"),
        ({"starts": 500, "budget": 1000}, "too small"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(key, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bx.minimize(key, disc, jnp.ones(2), dist.Normal(), bx.CVaR(0.5), **options)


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
