"""A solve is right, or says why it may not be."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest

import brojax as bx

KNOWN = [0.0]


def fading(key, price, theta):
    """No one buys above 6. The best price is 4."""
    return -(price - 2) * jnp.maximum(6 - price, 0)


def test_a_long_step_onto_a_plateau_is_taken_back(key):
    for start in (-3000.0, -40.0, 0.5):
        found = bx.minimize(key, fading, start, KNOWN, bx.Mean(), budget=20_000)
        assert found.x == pytest.approx(4, rel=1e-3)


def test_a_start_on_a_plateau_is_unconfirmed(key):
    with pytest.warns(UserWarning, match="flat wherever"):
        found = bx.minimize(key, fading, 50.0, KNOWN, bx.Mean())
    assert found.status is bx.Status.UNCONFIRMED and np.isnan(found.error)


def test_an_optimizer_that_overshoots_gives_back_the_start(key):
    with pytest.warns(UserWarning, match="went uphill|flat wherever"):
        found = bx.minimize(
            key, fading, 3.0, KNOWN, bx.Mean(), optimizer=optax.sgd(50.0), budget=9000
        )
    assert found.x == 3 and found.status != bx.Status.CONVERGED and np.isnan(found.error)


def test_steps_that_die_out_leave_an_error_as_large_as_the_miss(key):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 30))
    problem = lambda key, x, theta: (x - theta) ** 2, 0.0, dist.Normal(5.0), bx.Mean()
    with pytest.warns(UserWarning, match="stopped short"):
        found = bx.minimize(key, *problem, optimizer=optimizer, budget=50_000)
    assert found.status is bx.Status.UNCONFIRMED
    assert found.error == pytest.approx(5 - float(found.x), rel=0.2)


def order(fixed, key, x, mean):
    return fixed + 5 * x - 9 * jnp.minimum(x, mean * jax.random.exponential(key))


@pytest.mark.parametrize("wrap", [lambda simulate: simulate, bx.Differences], ids=["path", "diff"])
def test_a_cost_too_large_for_float32_is_noticed(key, wrap):
    def solve(fixed):
        simulate, known = wrap(jax.tree_util.Partial(order, fixed)), dist.LogNormal(3.0, 0.3)
        return bx.minimize(key, simulate, 10.0, known, bx.CVaR(0.9), bx.Box(0, 99), budget=200_000)

    assert solve(1e4).x == pytest.approx(6.95, rel=0.05)
    for fixed in (1e9, 1e13):
        with pytest.warns(UserWarning, match="constant"):
            assert np.isnan(solve(fixed).error)


@pytest.mark.parametrize(
    ("constraint", "best"),
    [(bx.Box([0, 0.1, 0.1], [0, 9, 9]), [0, 4, 4]), (bx.Simplex([0, 1, 1]), [0, 0.5, 0.5])],
)
def test_a_fixed_coordinate_plays_no_part(key, constraint, best):
    def cost(key, x, theta):
        return x.sum() - 4 * jnp.sqrt(x).sum()

    found = bx.minimize(key, cost, jnp.array([0, 0.3, 0.7]), KNOWN, bx.Mean(), constraint)
    np.testing.assert_allclose(found.x, best, rtol=1e-3)
    assert found.status is bx.Status.CONVERGED and found.error[0] == 0


def test_the_error_of_a_coordinate_that_does_not_matter_is_unknown(key):
    def cost(key, x, theta):
        return (x["used"] - theta - jax.random.normal(key)) ** 2

    with pytest.warns(UserWarning, match="flat wherever"):
        found = bx.minimize(key, cost, {"used": 1.0, "idle": 1.0}, [3.0], bx.Mean(), budget=20_000)
    assert np.isnan(found.error["idle"]) and "idle  1 ± unknown" in repr(found)
    assert abs(found.x["used"] - 3) < 4 * found.error["used"] < 0.1


def slope(key, x, theta):
    return x["a"] * theta + x["b"] ** 2


def test_a_risk_with_no_minimum_diverges_and_few_draws_are_named(key):
    draws, start = bx.Posterior(jnp.linspace(1, 2, 20)), {"a": 1, "b": 1}
    with pytest.warns(UserWarning, match="no minimum"):
        found = bx.minimize(key, slope, start, draws, bx.CVaR(0.9), bx.Box(-np.inf), budget=10**5)
    assert found.status == bx.Status.DIVERGING and np.isfinite(found.x["a"])
    with pytest.warns(UserWarning, match="Too few posterior draws.* about 2 of them"):
        found = bx.minimize(key, slope, start, draws, bx.CVaR(0.9), bx.Box(0.5), budget=10**5)
    assert found.status == bx.Status.CONVERGED and found.x == {"a": 0.5, "b": 0.5}
