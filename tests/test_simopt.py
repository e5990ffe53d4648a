import numpy as np
import pytest

from benchmarks import simopt
from tests.problems.checks import assert_mean_cost

ANSWERS = {"CNTNEWS-1": (0.187790, -0.463943), "MM1-1": (2.8293, 1.55276)}
each_problem = pytest.mark.parametrize("name", ANSWERS)


@each_problem
def test_the_closed_forms_give_the_known_answers(name):
    np.testing.assert_allclose(simopt.PROBLEMS[name].optimum(), ANSWERS[name], rtol=3e-5)


@each_problem
def test_the_simulators_have_the_exact_mean(name):
    problem, (best, least) = simopt.PROBLEMS[name], ANSWERS[name]
    assert_mean_cost(problem.simulate, best, problem.theta, least, runs=10_000)


@each_problem
def test_the_default_solver_reaches_the_answers_on_simopts_budget(name):
    row, (best, least) = simopt.ours(name, 10), ANSWERS[name]
    assert row["mean x"] == pytest.approx(best, rel=0.02)
    assert 0 <= row["mean gap"] < 0.005 * abs(least)


def test_simopts_own_solver_finds_the_same_answer():
    pytest.importorskip("simopt")
    row = simopt.rival("CNTNEWS-1", "Adam", 8)
    assert row["mean x"] == pytest.approx(ANSWERS["CNTNEWS-1"][0], rel=0.1)
