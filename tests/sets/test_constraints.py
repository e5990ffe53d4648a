"""Projections against hand-worked cases, Optax and a quadratic program."""

import importlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import brojax as bx
from brojax.sets import Constraint, as_constraint

POINTS = np.random.default_rng(0).normal(size=(12, 6)) * np.logspace(-2, 1, 12)[:, None]


def nearest(constraint, x):
    return jax.jit(constraint.__call__)(x)


@pytest.mark.parametrize(
    ("constraint", "x", "answer"),
    [
        (bx.Simplex(cap=0.5), [1, 0, 0], [0.5, 0.25, 0.25]),
        (bx.Simplex(cap=1 / 3), [9, -4, 0], [1 / 3, 1 / 3, 1 / 3]),
        (bx.Simplex(cap=[0.25, np.inf, 0]), [5, 0, 9], [0.25, 0.75, 0]),
        (bx.Simplex(), [1e9, 1e9, -1e9], [0.5, 0.5, 0]),
        (bx.Box([0, -np.inf, 2], 2), [-1, -9, 0], [0, -9, 2]),
        (bx.Box(high=1), [-9, 0, 9], [-9, 0, 1]),
        (bx.Ball(5, center=[1, 1, 0]), [7, 9, 0], [4, 5, 0]),
        (bx.Ball(5), [6e30, 8e30, 0], [3, 4, 0]),
        (bx.Ball(0), [0, 0, 0], [0, 0, 0]),
        (as_constraint(None), [-1e30, 0, 1e30], [-1e30, 0, 1e30]),
        (as_constraint(optax.projections.projection_non_negative), [-1, 0, 2], [0, 0, 2]),
    ],
)
def test_small_inputs(constraint, x, answer):
    np.testing.assert_allclose(nearest(constraint, np.array(x)), answer, rtol=1e-6, atol=1e-7)


def test_the_capped_simplex_solves_its_quadratic_program():
    caps = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 1.0])
    with jax.enable_x64():
        found = np.asarray(jax.jit(jax.vmap(bx.Simplex(caps)))(POINTS))
    for point, ours in zip(POINTS, found, strict=True):
        exact = scipy.optimize.minimize(
            lambda x, point: ((x - point) @ (x - point) / 2, x - point),
            caps / caps.sum(),
            (point,),
            jac=True,
            bounds=scipy.optimize.Bounds(0, caps),
            constraints=scipy.optimize.LinearConstraint(np.ones(6), 1, 1),
            tol=1e-12,
        )
        np.testing.assert_allclose(ours, exact.x, atol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (bx.Simplex(), optax.projections.projection_simplex),
        (bx.Ball(), optax.projections.projection_l2_ball),
    ],
)
def test_projections_and_their_derivatives_match_optax(ours, theirs):
    def both(project):
        return jax.jit(jax.vmap(lambda x: (project(x), jax.jacfwd(project)(x))))(POINTS)

    chex.assert_trees_all_close(both(ours), both(theirs), atol=1e-5)


@pytest.mark.parametrize(
    ("path", "names"),
    [
        ("constraints", "Ball Box Constraint Projection Simplex"),
        ("intersections", "Intersection Linear"),
    ],
)
def test_the_released_modules_have_every_class_that_they_had(path, names):
    module = importlib.import_module(f"brojax.{path}")
    assert all(issubclass(getattr(module, name), Constraint) for name in names.split())


def test_bounds_spread_over_a_pytree():
    x = {"order": np.array([-1.0, 5.0]), "price": (9.0, 3.0)}
    box = bx.Box(0, {"order": [1, 2], "price": 4})
    chex.assert_trees_all_equal(nearest(box, x), {"order": np.array([0, 2]), "price": (4, 3)})


@pytest.mark.parametrize(
    "make", [lambda v: bx.Box(1.0, v), lambda v: bx.Simplex(v), lambda v: bx.Ball(-v)]
)
def test_an_empty_traced_set_gives_nan(make):
    assert np.isnan(jax.jit(lambda v: make(v)(jnp.ones(3)))(0.1)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bx.Box(5, 1), "crossed: low 5 is not below high 1"),
        (lambda: bx.Box([0, 3], [1, 2]), "crossed.*coordinate 1"),
        (lambda: bx.Box({"a": 0, "b": 3}, 2), "crossed"),
        (lambda: bx.Box(np.nan, 1), "low nan"),
        (lambda: bx.Box([0, 0], [1, 1])(np.ones(3)), "does not fit"),
        (lambda: bx.Box({"a": 0}, 1)({"b": 0.5}), "does not fit"),
        (lambda: bx.Box(0, [20, 60])({"panels": 3, "battery": 5}), "shape and names"),
        (lambda: bx.Simplex(20), r"0\.2 for 20%"),
        (lambda: bx.Simplex(0.2)(np.ones(4)), r"at least 0\.25"),
        (lambda: bx.Ball(-1), "radius"),
        (lambda: as_constraint((0, 1)), r"Box\(low, high\)"),
        (lambda: as_constraint(jnp.sum)(np.ones(3)), "shape it was given"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
