"""Intervals against closed forms. `python -m benchmarks intervals` is the full study."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

import brojax as bx
from benchmarks import cases, exact, intervals
from brojax.problems import quadratic
from tests.quadratic import QUICK_TO_COMPILE

SEEDS, BUDGET = 40, 20_000
LEAST_COVERED = 85  # Three standard errors below 95%.
QUADRATIC = quadratic.simulate, 1.0, quadratic.posterior()


def assert_honest(function, arguments, truth):
    found = intervals.covers(function, arguments, truth, SEEDS, BUDGET)
    assert found["covered %"] >= LEAST_COVERED and found["width ratio"] < 2


@pytest.mark.parametrize("name", intervals.RISKS)
def test_covers_each_risk(name):
    truth = exact.quadratic_risk(1.0, *name)
    assert_honest(bx.evaluate, (*QUADRATIC, intervals.RISKS[name]), truth)


def test_covers_under_noise_that_reorders_scenarios():
    case = cases.reordering(5.0)
    assert_honest(bx.evaluate, (case.simulate, 1.0, case.posterior, case.risk), cases.SHIFT - 4.5)


def test_covers_a_quantile_sensitivity():
    truth = exact.quadratic_slope(1.0, "var", 0.9)
    assert_honest(bx.evaluate_gradient, (*QUADRATIC, bx.VaR(0.9)), truth)


def test_a_decision_compared_with_itself_differs_by_exactly_zero(key):
    same = bx.evaluate(key, *QUADRATIC, bx.CVaR(0.9), baseline=1.0, budget=20_000)
    assert (same.low, same.value, same.high) == (0, 0, 0) and same.simulations <= 20_000
    other = bx.evaluate(key, *QUADRATIC, bx.CVaR(0.9), baseline=0.5, budget=20_000)
    truth = exact.quadratic_risk(1.0, "cvar", 0.9) - exact.quadratic_risk(0.5, "cvar", 0.9)
    assert abs(other.value - truth) <= other.high - other.low


def test_a_nan_is_located_and_never_averaged_away(key):
    def cost(key, x, theta):
        return x * jnp.log(theta + 3)

    arguments = cost, 1.0, dist.Normal(0.0, 1.0), bx.Mean()
    with pytest.raises(bx.SimulationError) as fault:
        bx.evaluate(key, *arguments, budget=100_000)
    assert fault.value.theta <= -3
    traced = jax.jit(
        lambda key: bx.evaluate(key, *arguments, budget=100_000), compiler_options=QUICK_TO_COMPILE
    )
    assert jnp.isnan(traced(key).value)
