"""What the tests of several problems share."""

import jax
import numpy as np

import brojax as bx


def solve(problem, posterior, risk, budget):
    settings = problem.simulate, problem.start, posterior, risk, problem.constraint
    return np.asarray(bx.minimize(jax.random.key(0), *settings, budget=budget).x)


def assert_mean_cost(simulate, x, theta, expected, runs=20_000):
    """Plain runs of the simulator agree with `expected` to four standard errors."""
    keys = jax.random.split(jax.random.key(0), runs)
    costs = np.asarray(jax.jit(jax.vmap(lambda key: simulate(key, x, theta)))(keys), float)
    assert abs(costs.mean() - expected) < 4 * costs.std() / np.sqrt(runs)
