"""What `minimize` does for a search of the caller's own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import brojax as bx
from brojax.search import Request

POSTERIOR, START = dist.Normal(5.0, 1.0), np.ones(2, "f4")
BOX = bx.Box(0.0, np.array([9.0, 3.0]))


class State(NamedTuple):
    x: jax.Array
    steps: int


class Descent:
    """A new sample for every other step."""

    def __init__(self, region):
        self.region = region

    def init(self, x):
        return State(x, 0)

    def running(self, state):
        return state.steps < 20

    def ask(self, state):
        return Request(state.x, 500 * (state.steps % 2))

    def tell(self, state, measured):
        return State(self.region.project(state.x - 0.25 * measured.gradient), state.steps + 1)


def cost(key, x, theta):
    return jnp.sum((x - theta - jax.random.normal(key)) ** 2)


def solve(key, simulate=cost, search=Descent, **options):
    return bx.minimize(key, simulate, START, POSTERIOR, bx.Mean(), BOX, search=search, **options)


@pytest.mark.parametrize("simulate", [cost, bx.Differences(cost)], ids=["pathwise", "differences"])
def test_it_finds_the_minimum_and_keeps_a_path(key, simulate):
    result = solve(key, simulate)
    np.testing.assert_allclose(result.x, [5, 3], atol=0.1)
    assert result.status == bx.Status.CONVERGED and np.isnan(result.error).all()
    np.testing.assert_array_equal(result.path[[0, -1]], [START, result.x])


def test_it_runs_under_jit(key):
    result = jax.jit(lambda key: solve(key, budget=20_000, check=False))(key)
    np.testing.assert_allclose(result.x, [5, 3], atol=0.1)


def test_the_budget_is_never_exceeded(key):
    result = solve(key, budget=3000)
    assert result.status == bx.Status.OUT_OF_BUDGET and 2000 < result.simulations <= 3000


def test_a_nan_is_a_fault(key):
    with pytest.raises(bx.SimulationError) as caught:
        solve(key, lambda key, x, theta: cost(key, x, theta) + jnp.sqrt(4 - x[0]), check=False)
    assert caught.value.x[0] > 4


def test_a_checkpoint_belongs_to_one_search(key, tmp_path):
    options = {"budget": 20_000, "checkpoint": tmp_path / "run.npz"}
    np.testing.assert_array_equal(solve(key, **options).x, solve(key, **options).x)
    with pytest.raises(ValueError, match="not a checkpoint of this run"):
        bx.minimize(key, cost, START, POSTERIOR, bx.Mean(), BOX, **options)


def test_what_it_cannot_serve_is_refused(key):
    with pytest.raises(ValueError, match="starts= cannot be combined with search="):
        solve(key, starts=3)


def test_a_search_that_does_not_project_is_kept_within_the_set(key):
    class Unprojected(Descent):
        def tell(self, state, measured):
            return State(state.x - 0.25 * measured.gradient, state.steps + 1)

    np.testing.assert_allclose(solve(key, search=Unprojected).x, [5, 3], atol=0.1)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ({"init": lambda self, x: {"x": x}}, "must be a NamedTuple"),
        ({"tell": lambda self, state, _: state._replace(steps=0.5)}, "steps began as an integer"),
    ],
)
def test_a_state_that_jit_could_not_carry_is_refused(key, method, message):
    with pytest.raises(TypeError, match=message):
        solve(key, search=type("Faulty", (Descent,), method))


def test_an_instance_is_refused(key):
    with pytest.raises(TypeError, match="takes the class"):
        solve(key, search=Descent(None))
