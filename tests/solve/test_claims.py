"""A solve is right, or says why it may not be."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest

import brojax as bx
from brojax.base.arrays import NumPyBackend
from brojax.sets.constraints import as_constraint
from brojax.sets.region import Region
from brojax.solve.checks.projection import is_projection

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


def rescaled(x):
    return jnp.maximum(x, 1e-3) / jnp.maximum(x, 1e-3).sum()


@pytest.mark.parametrize(
    ("function", "right"),
    [
        (lambda x: bx.Simplex(0.5)(x), True),
        (lambda x: x / jnp.maximum(jnp.linalg.norm(x), 1), True),
        (lambda x: x - jnp.maximum(x.sum() - 1, 0) / x.size, True),
        (lambda x: x, True),
        (rescaled, False),
        (jnp.round, False),
        (jnp.abs, False),
        (jax.nn.softmax, False),
    ],
)
def test_only_nearest_points_of_convex_sets_pass_for_projections(function, right):
    for size in (3, 40):
        region = Region(NumPyBackend(), as_constraint(function), jnp.ones(size))
        assert is_projection(region, np.linspace(0.1, 1, size)) == right


def test_a_function_that_is_no_projection_is_named(key):
    def cost(key, x, theta):
        return -3 * jnp.sqrt(x[0]) - jnp.sqrt(x[1])

    with pytest.warns(UserWarning, match="no projection"):
        found = bx.minimize(key, cost, jnp.full(2, 0.5), KNOWN, bx.Mean(), rescaled)
    assert found.status is bx.Status.UNCONFIRMED and np.isnan(found.error).all()


JUMPS = {
    "ratio": lambda u: jnp.maximum(u, 0) / jnp.maximum(u, 1e-9),
    "sign": lambda u: (1 + u / (jnp.abs(u) + 1e-30)) / 2,
    "ramp": lambda u: jnp.clip(1e9 * u, 0, 1),
    "sigmoid": lambda u: jax.nn.sigmoid(1e8 * u),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_made_of_continuous_operations_is_found(key, name):
    def cost(key, x, theta):
        return x + 50 * JUMPS[name](jax.random.exponential(key) - x)

    with pytest.warns(UserWarning, match="switched to differences"):
        found = bx.minimize(key, cost, 1.0, KNOWN, bx.Mean(), bx.Box(0.0, 20.0), budget=300_000)
    assert found.x == pytest.approx(np.log(50), rel=0.03)


def test_a_small_jump_beside_a_curve_is_found(key):
    def cost(key, x, theta):
        return (x - 5) ** 2 + JUMPS["ramp"](5 + jax.random.normal(key) - x)

    with pytest.warns(UserWarning, match="switched to differences"):
        found = bx.minimize(key, cost, 1.0, KNOWN, bx.Mean(), budget=300_000)
    assert found.x == pytest.approx(5.196, abs=0.03)
    with pytest.warns(UserWarning, match="disagrees"):
        bx.evaluate_gradient(key, cost, 5.0, KNOWN, bx.Mean())


def test_a_function_keeps_its_meaning_whatever_it_is_called(key):
    @jax.jit
    def _exponential(u):
        return jnp.log1p(u)

    @jax.custom_jvp
    def relu(u):
        return 2 * u

    relu.defjvps(lambda tangent, *_: 2 * tangent)

    def cost(key, x, theta):
        return relu(jnp.cumsum(-x * _exponential(1e-8 + 0 * jax.random.uniform(key, (3,))))).sum()

    values, slopes = bx.nested_value_and_grad(cost, 4)(key, 1.0, jnp.zeros(1))
    np.testing.assert_allclose([values[0], slopes[0]], -12e-8, rtol=1e-5)
