"""The SimOpt problems, against their closed forms and SimOpt's own simulators."""

import numpy as np
import pytest

from benchmarks import exact
from benchmarks.simopt import __main__ as simopt
from benchmarks.simopt.problems import PROBLEMS
from tests.problems.checks import assert_mean_cost

ANSWERS = {"CNTNEWS-1": (0.187790, -0.463943), "MM1-1": (2.8293, 1.55276)}
each_problem = pytest.mark.parametrize("name", ANSWERS)


@each_problem
def test_the_closed_forms_give_the_known_answers(name):
    found = exact.minimum(PROBLEMS[name].exact, np.geomspace(0.01, 100, 41))
    np.testing.assert_allclose(found, ANSWERS[name], rtol=3e-5)


@each_problem
def test_the_simulators_have_the_exact_mean(name):
    best, least = ANSWERS[name]
    assert_mean_cost(PROBLEMS[name].simulate, np.array([best]), 0.0, least, runs=10_000)


@each_problem
def test_the_default_solver_reaches_the_answers_on_simopts_budget(name):
    found, (best, least) = np.ravel(simopt.ours(name, 10)), ANSWERS[name]
    assert found.mean() == pytest.approx(best, rel=0.02)
    assert 0 <= np.mean(list(map(PROBLEMS[name].exact, found))) - least < 0.005 * abs(least)


@pytest.mark.parametrize("name", PROBLEMS)
def test_simopts_own_simulator_has_the_same_mean(name):
    pytest.importorskip("simopt")
    assert simopt.mismatch(name, PROBLEMS[name].start) < 4
