import jax.numpy as jnp
import numpy as np
import pytest

import brojax as bx
from brojax.problems import inventory
from tests.problems.checks import solve

DEMAND = np.random.default_rng(1).negative_binomial(2, 0.15, 300)
ORDER, HOLDING, SHORTAGE = 100.0, 1.0, 9.0
LEVELS = 200


def long_run_costs():
    """By renewal theory, for each whole s (rows) and S (columns) below LEVELS."""
    chances = np.bincount(DEMAND, minlength=LEVELS) / DEMAND.size
    left = np.arange(LEVELS)[:, None] - np.arange(LEVELS)
    daily = np.maximum(HOLDING * left, -SHORTAGE * left) @ chances
    # The days in a cycle that begin with each amount sold since the order.
    days = np.linalg.inv(np.eye(LEVELS) - np.tril(chances[left]))[:, 0]
    costs = np.full((LEVELS, LEVELS), np.inf)
    for full in range(LEVELS):
        visits = days[: full + 1]
        costs[full::-1, full] = (ORDER + np.cumsum(visits * daily[full::-1])) / visits.cumsum()
    return costs


@pytest.fixture
def problem(table):
    return inventory.problem(table(demand=DEMAND), None, ORDER, HOLDING, SHORTAGE)


def test_the_simulator_has_the_long_run_cost(key, problem):
    policy = jnp.array([10.0, 55.0])
    cost = bx.evaluate(key, problem.simulate, policy, problem.plug_in, bx.Mean(), budget=5000)
    assert cost.value == pytest.approx(long_run_costs()[10, 55], abs=float(cost.high - cost.low))


def test_the_policy_is_within_one_percent_of_brute_force(problem):
    reorder, full = solve(problem, problem.plug_in, bx.Mean(), 100_000)
    costs = long_run_costs()
    assert reorder % 1 == full % 1 == 0
    assert costs[round(reorder), round(full)] < 1.01 * costs.min()
