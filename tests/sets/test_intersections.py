"""Linear limits and intersections, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize

import brojax as bx
from benchmarks import limits
from brojax.base.arrays import JaxBackend, NumPyBackend
from brojax.sets.polyhedron import Polyhedron


def random_set(rng, size, count):
    """With open ends, equalities and a row that follows from two others."""
    rows = (
        rng.normal(size=(count, size))
        if rng.random() < 0.5
        else rng.integers(2, size=(count, size))
    )
    rows[2] = rows[0] + rows[1]
    inside, shift = rng.normal(size=size), rng.normal(size=count) * (rng.random() < 0.2)
    gaps = [rng.choice([0, 0.1, 1, np.inf], length) for length in (size, size, count, count)]
    values = rows @ inside + shift
    return Polyhedron(
        inside - gaps[0], inside + gaps[1], 1.0 * rows, values - gaps[2], values + gaps[3]
    )


def least(shape, slope, low, high):
    limit = optimize.LinearConstraint(shape.rows, shape.floor, shape.ceiling)
    return optimize.milp(slope, bounds=optimize.Bounds(low, high), constraints=limit)


@pytest.mark.parametrize(
    ("size", "count", "traced"), [(2, 4, 0), (5, 12, 0), (50, 8, 0), (6, 3, 1)]
)
def test_the_projection_is_the_nearest_point_or_nan_for_an_empty_set(size, count, traced):
    def project(shape, point):
        return shape.project(JaxBackend() if traced else NumPyBackend(), point, np.float32)

    rng, project = np.random.default_rng(size), jax.jit(project) if traced else project
    for _ in range(40):
        shape = random_set(rng, size, count)
        point = rng.normal(size=size) * 10.0 ** rng.integers(-1, 5)
        with NumPyBackend().context():
            x = np.asarray(project(shape, point), float)
        assert np.isfinite(x).all() == least(shape, 0 * point, shape.low, shape.high).success
        if np.isfinite(x).all():
            assert (shape.rows @ x - shape.ceiling).max() < 1e-5 * (1 + np.abs(x).sum())
            assert (shape.floor - shape.rows @ x).max() < 1e-5 * (1 + np.abs(x).sum())
            near = least(shape, x - point, np.fmax(shape.low, x - 1), np.fmin(shape.high, x + 1))
            assert (x - point) @ x - near.fun < 1e-4 * np.abs(x - point).sum() * (1 + abs(x).max())


def test_a_simplex_has_a_total_and_a_floor():
    spend = bx.Simplex(total=100.0, floor=10.0, cap=60.0)
    np.testing.assert_allclose(spend(jnp.array([500.0, 20, 0])), [60, 30, 10], rtol=1e-6)
    np.testing.assert_allclose(bx.Simplex(floor=-1)(jnp.array([9.0, 0, 0])), [3, -1, -1], rtol=1e-6)
    with pytest.raises(ValueError, match="floors on 11 coordinates sum to 110"):
        spend(jnp.ones(11))


def test_it_serves_named_decisions_jit_derivatives_and_project():
    def allowed(most):
        return bx.Box(0.0) & bx.Linear(lambda x: {"sum": x["a"] + x["b"] + 1}, high={"sum": most})

    @jax.jit
    def uses(x, most):
        slopes = jax.grad(lambda x: allowed(4.0)(x)["a"])(x)
        step, _ = bx.project(allowed(most)).update(x, optax.EmptyState(), {"a": 0.0, "b": 0.0})
        return slopes, step

    slopes, step = uses({"a": 3.0, "b": 2.0}, 4.0)
    assert slopes == pytest.approx({"a": 0.5, "b": -0.5})
    assert step == pytest.approx({"a": 2, "b": 1})
    by_name = bx.Linear(lambda x: x["web"], high=1.0)(pd.Series({"tv": 3.0, "web": 3.0}))
    assert (by_name["tv"], by_name["web"]) == (3, 1)


def test_a_ball_meets_a_half_plane():
    both = bx.Ball(5.0) & bx.Linear(lambda x: x[0], high=3.0)
    np.testing.assert_allclose(both(jnp.array([20.0, 9.0])), [3, 4], rtol=1e-4)


@pytest.mark.parametrize(
    "function", [lambda x: x @ x, lambda x: abs(x).sum(), jnp.max, lambda x: jnp.minimum(x, 1e9)]
)
def test_any_other_function_is_refused(function):
    with pytest.raises(ValueError, match="not linear"):
        bx.Linear(function, high=1.0)(jnp.ones(3))


def test_an_empty_set_names_the_limits_that_conflict(key):
    def first(x):
        return x[0]

    allowed = bx.Simplex() & bx.Box(-9, 9) & bx.Linear(first, low=2.0)
    with pytest.raises(ValueError, match=r"1\. Simplex.*\n.*3\. Linear\(first") as error:
        bx.minimize(key, None, jnp.ones(3), [0.0], bx.Mean(), allowed)
    assert "Box" not in str(error.value)


def test_a_budget_is_split_as_slsqp_splits_it():
    gap, breach = limits.split(0, 6, 300_000)
    assert abs(gap) < 5e-4 and breach < 1e-6


def test_linear_limits_join_coordinates_in_any_units(key):
    def cost(key, x, theta):
        return jnp.sum((x / np.array([1e-4, 1e5]) - theta - jax.random.normal(key, (2,))) ** 2)

    allowed = bx.Linear(lambda x: x @ np.array([1e4, 1e-5]), high=4.0)
    found = bx.minimize(key, cost, np.array([1e-4, 1e5]), [3.0], bx.Mean(), allowed)
    np.testing.assert_allclose(found.x, [2e-4, 2e5], rtol=3e-3)


def test_differences_find_the_right_point_of_a_slanted_edge(key):
    simulate = bx.Differences(lambda key, x, theta: -x @ np.array([3.0, 4.0]))
    found = bx.minimize(key, simulate, np.array([0.5, 0.1]), [0.0], bx.Mean(), bx.Ball())
    np.testing.assert_allclose(found.x, [0.6, 0.8], atol=5e-3)
