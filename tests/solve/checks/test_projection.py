"""A function that is given as the constraint must be a projection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import brojax as bx
from brojax.base.arrays import NumPyBackend
from brojax.sets.constraints import as_constraint
from brojax.sets.region import Region
from brojax.solve.checks.projection import is_projection

KNOWN = [0.0]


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
