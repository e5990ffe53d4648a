"""A NaN or an infinity is traced to its x and θ, or arrives in the status."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import brojax as bx

DRAWS = {"limit": np.array([9.0, 2.5, 9.0, 9.0])}
PLAIN = {"optimizer": optax.sgd(1.0), "schedule": bx.Schedule(10, 32, 1), "check": False}


def cliff(key, x, theta):
    """Each plain step adds one to x. The fault is in the best scenario, far from the tail."""
    return -x + jnp.where(x > theta["limit"], -jnp.inf, theta["limit"])


def test_a_bad_cost_names_x_and_theta_and_keeps_the_last_good_iterate(key):
    with pytest.raises(bx.SimulationError, match=r"infinite cost at x = 3, with limit = 2\.5") as e:
        bx.minimize(key, cliff, 0, DRAWS, bx.CVaR(0.5), **PLAIN)
    error = e.value
    assert (error.x, error.theta) == (pytest.approx(3), {"limit": 2.5})
    assert (error.result.x, error.result.status) == (pytest.approx(2), bx.Status.NOT_FINITE)


def test_under_jit_and_vmap_a_fault_stops_only_its_own_solve(key):
    def solve(x0, high):
        return bx.minimize(key, cliff, x0, DRAWS, bx.CVaR(0.5), bx.Box(-50, high), **PLAIN)

    result = jax.jit(jax.vmap(solve))(np.array([0.0, -20.0, 0.0]), np.array([50.0, 50.0, -60.0]))
    fault, finished = bx.Status.NOT_FINITE, bx.Status.SCHEDULE_FINISHED
    assert result.status.tolist() == [fault, finished, fault]
    assert result.x[:2].tolist() == [2, -10]


def test_an_unused_square_root_gives_the_right_slope_or_the_remedy(key):
    def cost(key, x, theta):
        return jnp.where(x > 1, jnp.sqrt(x - 1), 0).sum()

    # Forward mode, which serves a small x, never looks at the branch not taken.
    assert bx.nested_value_and_grad(cost, 1)(key, 0, np.ones(1))[1] == 0
    with pytest.warns(UserWarning) as caught:
        assert bx.minimize(key, cost, 0, bx.Posterior([1.0]), bx.Mean(), budget=10_000).x == 0
    assert caught.pop().message.args[0].startswith("jax.grad of the simulator is NaN at x = 0")
    with pytest.raises(bx.SimulationError, match=r"gradient is NaN.* x\[0\] = 0.*second where"):
        bx.minimize(key, cost, np.zeros(20), DRAWS, bx.Mean(), **PLAIN)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (2.25, r"at a probe close to x, at x = 2\.25, with limit = 2\.5"),
        (2.75, r"cost at x = 2\.75, with limit = 2\.5"),
    ],
)
def test_differences_tell_a_fault_at_x_from_one_at_a_probe(key, x, message):
    with pytest.raises(bx.SimulationError, match=message):
        bx.evaluate_gradient(key, bx.Differences(cliff, 0.5), x, DRAWS, bx.Mean(), budget=3000)


def test_a_fault_outside_the_simulator_is_not_blamed_on_it(key):
    with pytest.raises(bx.SimulationError, match="The costs are finite, but the risk or the next"):
        bx.minimize(key, cliff, 0, DRAWS, lambda losses: jnp.log(-losses.sum()), budget=3000)


def test_a_trial_step_past_a_wall_is_cut_back(key):
    def walled(key, x, theta):
        return theta / x + x + 0 * jnp.log(x)

    found = bx.minimize(key, walled, 300.0, [4.0], bx.Mean())
    assert found.x == pytest.approx(2, rel=1e-4)
