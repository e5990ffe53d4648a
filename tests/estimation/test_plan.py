"""Where a sample's runs go."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import brojax as bx
from benchmarks import exact
from brojax.estimation.measure import Measure, Request
from brojax.estimation.plan import Plan
from brojax.simulation.estimators import Pathwise
from brojax.simulation.kernel import Kernel

X = np.ones(1)


def cost(key, x, theta):
    return x * (theta + jax.random.normal(key) / 10)


def measure(risk, shared=None):
    posterior = bx.Posterior(dist.Normal(0.0, 1.0))
    kernel = Kernel(Pathwise(cost), jax.random.key(0), jnp.ones(()), posterior.theta_shape())
    return Measure(kernel, posterior, risk, (), 10**6, shared)


def test_a_pilot_moves_scenarios_into_the_tail_and_adds_no_bias():
    measured, plan = measure(bx.CVaR(0.95)).nested, Plan(8, 200, 2, False, 2000, 1)
    sample = measured.draw(plan, 0, X)
    assert np.mean(sample.thetas[sample.scenarios] > 1.645) > 0.4
    np.testing.assert_allclose(sample.masses.sum(1), 1)
    found = measured.estimate(sample, X)
    error = np.linalg.norm(found.deviations, axis=1)
    assert (np.abs(found.estimate - exact.normal_shift("cvar", 0.95)) < 4 * error).all()
    plain = measured.estimate(measured.draw(Plan(8, 200, 2, False), 0, X), X)
    assert (error < np.linalg.norm(plain.deviations, axis=1)).all()


@pytest.mark.parametrize("shared", [None, True, False])
@pytest.mark.parametrize("runs", [40, 1000, 77_777, 10**6])
def test_a_plan_fits_its_runs_and_obeys_the_caller(shared, runs):
    measured, metric = measure(bx.CVaR(0.9), shared), np.array([[0.0, 1.0]])
    with measured.xp.context():
        state, first = measured(measured.init(0), Request(X, 1000, measured.info.blank, metric))
        _, found = measured(state, Request(X, runs, first, metric))
    assert runs / 4 < found.simulations <= runs
    assert shared in (None, found.plan.shared)
