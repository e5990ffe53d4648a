"""Where a sample's runs go."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import brojax as bx
from benchmarks import exact
from brojax.sampling.plan import Plan, Planner
from brojax.sampling.survey import Surveyor
from brojax.simulation.estimators import Pathwise
from brojax.simulation.kernel import Kernel

X = np.ones(1)


def cost(key, x, theta):
    return x * (theta + jax.random.normal(key) / 10)


def surveyor(risk, shared=None):
    posterior = bx.Posterior(dist.Normal(0.0, 1.0))
    kernel = Kernel(Pathwise(cost), jax.random.key(0), jnp.ones(()), posterior._shape())
    return Surveyor(kernel, posterior, Planner(kernel, None, [risk], 10**6, shared))


def test_a_pilot_moves_scenarios_into_the_tail_and_adds_no_bias():
    own, plan = surveyor(bx.CVaR(0.95)), Plan(8, 200, 2, False, 2000, 1)
    sample = own.draw(plan, 0, X)
    assert np.mean(sample.thetas[sample.index] > 1.645) > 0.4
    np.testing.assert_allclose(sample.masses.sum(1), 1)
    found = own.measure(sample, X)
    error = np.linalg.norm(found.deviations, axis=0)
    assert (np.abs(found.estimate - exact.normal_shift("cvar", 0.95)) < 4 * error).all()
    plain = own.measure(own.draw(Plan(8, 200, 2, False), 0, X), X)
    assert (error < np.linalg.norm(plain.deviations, axis=0)).all()


@pytest.mark.parametrize("shared", [None, True, False])
@pytest.mark.parametrize("runs", [40, 1000, 77_777, 10**6])
def test_a_plan_fits_its_runs_and_obeys_the_caller(shared, runs):
    own = surveyor(bx.CVaR(0.9), shared)
    first = own.planner.first(1000)
    with own.xp.context():
        found = own.measure(own.draw(first, 0, X), X)
        plan = own.planner.next(runs, first, found, np.array([0.0, 1.0]), 1)
    assert runs / 4 < plan.size + plan.overhead <= runs
    assert shared in (None, plan.shared)
