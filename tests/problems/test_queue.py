import numpy as np
import pytest

import brojax as bx
from benchmarks import exact
from benchmarks.histories import replayed
from brojax.problems import queue, rush
from brojax.tables import read_table
from tests.problems.checks import assert_mean_cost, solve

GAP, SERVICE, SERVER_COST = 5.0, 4.0, 0.5


def steady_cost(rate, squared_variation):
    """Pollaczek and Khinchine's mean number present, plus the server."""
    load = 1 / (GAP * rate)
    waiting = load**2 * (1 + squared_variation) / (2 * (1 - load))
    return load + waiting + SERVER_COST * rate * SERVICE


@pytest.mark.parametrize("squared_variation", [0.25, 1.0])
def test_the_rate_is_that_of_pollaczek_and_khinchine(table, squared_variation):
    rng = np.random.default_rng(0)
    gaps, services = rng.exponential(1, 20_000), rng.gamma(1 / squared_variation, 1, 20_000)
    data = table(gap=GAP * gaps / gaps.mean(), service=SERVICE * services / services.mean())
    problem = queue.problem(data, SERVER_COST)
    rates = np.linspace(1.1, 5, 40) / GAP
    best, _ = exact.minimum(lambda rate: steady_cost(rate, squared_variation), rates)
    assert solve(problem, problem.plug_in, bx.Mean(), 10_000) == pytest.approx(best, rel=0.02)


def test_constant_times_in_columns_of_unequal_length(tmp_path):
    (path := tmp_path / "ragged.csv").write_text("gap,service\n5,4\n5,4\n5,\n")
    problem = queue.problem(read_table(path), SERVER_COST)
    theta = {name: value[0] for name, value in problem.plug_in.items()}
    assert theta == {"gap": 5, "gap_exponent": 0, "service": 4, "service_exponent": 0}


def test_exponent_one_is_the_markovian_queue():
    theta = {"gap": GAP, "gap_exponent": 1.0, "service": SERVICE, "service_exponent": 1.0}
    simulate = queue.problem(server_cost=SERVER_COST).simulate
    assert_mean_cost(simulate, 0.5, theta, steady_cost(0.5, 1.0), runs=5000)


@pytest.mark.parametrize("days", [1, 8])
def test_a_rush_is_decided_as_its_replay_would_be(key, table, caplog, days):
    rng = np.random.default_rng(days)
    gaps = rng.exponential(np.tile(np.repeat([12, 1.5, 12], [30, 120, 30]), days))
    services = rng.gamma(2, 1.5, len(gaps))
    problem = queue.problem(table(gap=gaps, service=services))
    rate = solve(problem, problem.posterior, bx.CVaR(0.9), 100_000)
    risk = bx.evaluate(key, problem.simulate, rate, problem.posterior, bx.CVaR(0.9), budget=20_000)
    costs = replayed(gaps, services, np.r_[rate, np.geomspace(0.2, 5, 200)])
    assert costs[0] < 1.1 * costs.min() and risk.value == pytest.approx(costs[0], rel=0.25)
    assert "There is a rush" in caplog.text


def test_independent_gaps_are_seldom_taken_for_a_rush():
    gaps = np.random.default_rng(0).lognormal(0, 1, (200, 300))
    assert sum(rush.Rush.find(row, np.ones(300), 2.0) is not None for row in gaps) <= 8
