import numpy as np
import pytest

from benchmarks import exact
from brojax.problems import quadratic
from tests.problems.checks import assert_mean_cost

BEST, LEAST = 0.474775, -2.386470  # Under CVaR 0.75.


def test_the_simulator_has_the_exact_mean():
    assert_mean_cost(quadratic.simulate, 2.0, np.array([-15.0, 10.0]), 10.0)


def test_the_posterior_has_the_exact_risk(key):
    thetas = np.asarray(quadratic.problem().infer(key).sample(key, 200_000))
    risk = exact.empirical_risk(thetas @ [BEST, BEST**2], "cvar", 0.75)
    assert risk == pytest.approx(LEAST, abs=0.025)  # Four standard errors.
