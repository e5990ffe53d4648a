import numpy as np
import pytest

import brojax as bx
from benchmarks import exact
from brojax.problems import queue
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
