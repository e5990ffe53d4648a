"""Searches from several starts."""

import jax
import numpyro.distributions as dist
import pytest

import brojax as bx

KNOWN = [0.0]
MEAN = bx.Mean()


def wells(key, x, theta):
    return (x * x - 1) ** 2 + 0.3 * x * theta + x * jax.random.normal(key)


def test_starts_find_the_better_minimum_on_one_budget_and_compilation(key, compilations):
    problem = key, wells, 1.0, dist.Normal(1.0, 0.1), bx.Mean()
    assert bx.minimize(*problem, bx.Box(-2, 2), budget=50_000).x > 0
    with compilations() as built, pytest.warns(UserWarning, match="different minima"):
        found = bx.minimize(*problem, bx.Box(-2, 2), starts=6, budget=50_000)
    assert (found.x, found.rival) == pytest.approx((-1.0356, 0.96), abs=0.02)
    assert found.simulations <= 50_000 and "jit(kernel)" not in built
    assert bx.minimize(*problem, bx.Box(-2, -0.1), starts=6, budget=50_000).rival is None


def test_starts_with_no_gradient_name_the_other_minimum(key):
    def wells(key, x, theta):
        return (x * x - 1) ** 2 + 0.3 * x + 0.1 * x * jax.random.normal(key)

    with pytest.warns(UserWarning, match="different minima"):
        problem = bx.Differences(wells), 1.0, KNOWN, MEAN, bx.Box(-2, 2)
        found = bx.minimize(key, *problem, starts=4, budget=4000)
    assert (found.x, found.rival) == pytest.approx((-1.0356, 0.96), abs=0.1)
