import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import brojax as bx
from benchmarks.files import independent
from brojax.problems import Problem, backtest, inventory, newsvendor, portfolio, queue
from brojax.problems.backtesting import overlapping_reach
from brojax.problems.batch import together
from brojax.records.demand import demand_record
from brojax.solve.batch import Batch, Minima

SIZES = {"window": 12, "horizon": 4, "budget": 2000}


def windows(data):
    return [(data[n - 12 : n], data[n : n + 4]) for n in range(12, len(data) - 3, 4)]


def test_the_plug_in_order_is_each_windows_quantile_even_in_a_tie(key, table):
    demand = independent("newsvendor", 55, 0)["demand"]
    make = functools.partial(newsvendor.problem, cost=3, price=12)
    found = backtest(key, make, table(demand=demand), **SIZES)
    orders = [np.sort(past)[8] for past, _ in windows(demand)]
    pairs = list(zip(orders, windows(demand), strict=True))
    costs = np.array([3 * x - 12 * np.minimum(x, later).mean() for x, (_, later) in pairs])
    hopes = np.array([3 * x - 12 * np.minimum(x, past).mean() for x, (past, _) in pairs])
    assert found.x[0] == orders and found.firsts.tolist() == list(range(12, 49, 4))
    np.testing.assert_allclose([found.realised[0], found.promised[0]], [costs, hopes], rtol=1e-5)
    assert (found.cost[0], found.worst[0]) == pytest.approx((costs.mean(), costs.max()))
    assert found.exceeded[0] == np.mean(costs > hopes)
    assert np.mean(found.x[2]) < np.mean(found.x[1]) and "Regret(CVaR(0.9))" in repr(found)


def test_the_plug_in_portfolio_holds_each_windows_best_asset(key, table):
    columns = independent("portfolio", 32, 0)
    found = backtest(key, portfolio.problem, table(**columns), **SIZES)
    returns = np.column_stack(list(columns.values()))
    costs = [-later[:, past.mean(0).argmax()].mean() for past, later in windows(returns)]
    np.testing.assert_allclose(found.realised[0], costs, atol=1e-6)


def test_a_windows_decisions_are_those_of_a_full_solve(key):
    days = demand_record(1.0 * independent("newsvendor", 16, 3)["demand"])
    found, problem = (
        backtest(key, newsvendor.problem, days, window=12),
        newsvendor.problem(days[:12]),
    )
    for x, risk in zip(
        found.x[1:], (bx.Mean(), bx.CVaR(0.9), bx.Regret(bx.CVaR(0.9))), strict=True
    ):
        settings = problem.simulate, problem.start, problem.posterior, risk, problem.constraint
        assert abs(x[0] - bx.minimize(key, *settings, budget=200_000).x) <= 1


@pytest.mark.parametrize("module", [newsvendor, inventory, portfolio, queue])
def test_no_later_row_reaches_a_decision(key, table, module):
    columns = independent(module.__name__.split(".")[-1], 32, 1)
    columns = dict(list(columns.items())[-2:])  # Two assets are much quicker than four.
    changed = {
        name: np.r_[past[:20], 50 * past[:19:-1], past[:4]] for name, past in columns.items()
    }
    one, other = (
        backtest(key, module.problem, table(**data), **SIZES) for data in (columns, changed)
    )
    np.testing.assert_array_equal(np.array(one.x)[:, :3], np.array(other.x)[:, :3])
    np.testing.assert_array_equal(one.promised[:, :3], other.promised[:, :3])
    assert np.any(np.array(one.x)[:, 4] != np.array(other.x)[:, 4])
    assert np.all(one.realised[:, 2] != other.realised[:, 2])


def test_inventory_and_queue_are_scored_by_replay(table):
    stock = inventory.problem(table(demand=[5] * 8))
    days = demand_record(np.full(4, 5.0))  # An order every other day, and 5 or 0 in stock at night.
    assert stock.score(np.array([5.0, 10.0]), days).mean() == pytest.approx(100 / 2 + 5 / 2)
    line = queue.problem(table(gap=[2] * 4, service=[1] * 4))
    waits = np.array([12, 14])  # Each is served in 4, behind a backlog that grows by 2.
    np.testing.assert_allclose(line.score(0.25, line.record[:2]), waits / 2 + 2 * 0.25)


def miss(key, x, theta):
    return (x - theta) ** 2


def test_an_own_problem_sees_only_its_window_and_may_fail_on_one(key):
    seen = []

    def make(past):
        seen.append(past.tolist())
        if past[0] == 2:
            raise ValueError("Too odd.")
        return Problem(miss, 0.0, posterior=[past.mean()], score=lambda x, new: (x - new) ** 2)

    with pytest.warns(UserWarning, match="1 window gave no decision. Too odd"):
        found = backtest(key, make, np.arange(10.0), window=3, horizon=2, budget=4000)
    assert seen == [[0, 1, 2], [2, 3, 4], [4, 5, 6]] and found.firsts.tolist() == [3, 7]
    np.testing.assert_allclose(found.cost, (4 + 9) / 2, rtol=0.01)


@pytest.mark.parametrize(
    ("score", "window", "message"),
    [(None, 3, "score="), (lambda x, new: 1.0, 3, "each of 2 rows"), (None, 9, "Shorten")],
)
def test_bad_input(key, score, window, message):
    problem = Problem(miss, 0.0, posterior=[1.0], score=score)
    with pytest.raises(ValueError, match=message):
        backtest(key, lambda _: problem, np.arange(5.0), window=window, horizon=2, budget=4000)


@pytest.mark.parametrize(("count", "overlap"), [(30, 1), (120, 10)])
def test_intervals_hold_when_windows_overlap(count, overlap):
    noise = np.random.default_rng(0).standard_normal((3000, count + overlap))
    series = np.lib.stride_tricks.sliding_window_view(noise, overlap + 1, 1).mean(-1)
    assert 0.92 < np.mean(np.abs(series.mean(1)) < overlapping_reach(series, overlap)) < 0.97


def stocking(key, x, mean):
    return {
        "cost": 5 * x["order"] - 9 * jnp.minimum(x["order"], mean * jax.random.exponential(key))
    }


def stock_problem(sales):
    means = sales.sum() / np.random.default_rng(0).gamma(len(sales), size=8000)
    score = lambda x, new: 5 * x["order"] - 9 * np.minimum(x["order"], new)  # noqa: E731
    return Problem(stocking, {"order": 1e4}, bx.Box(0.0), posterior=means, score=score)


@pytest.fixture
def short_trial(monkeypatch):
    """The trial's scores take a twentieth of their usual runs."""
    monkeypatch.setattr(bx, "evaluate", functools.partial(bx.evaluate, budget=100_000))


def test_an_own_problems_many_windows_are_solved_together_and_apart(key, monkeypatch, short_trial):
    sales, solves, minimize = np.random.default_rng(0).exponential(20, 130), [], bx.minimize
    monkeypatch.setattr(bx, "minimize", lambda *a, **k: solves.append(1) or minimize(*a, **k))
    found = backtest(key, stock_problem, sales, window=30, horizon=10)
    assert len(solves) == 1
    for n, first in enumerate(found.firsts):
        means, orders = (
            np.sort(stock_problem(sales[first - 30 : first]).posterior),
            np.r_[4:30:0.01],
        )
        costs = 5 * orders - 9 * means[:800, None] * (1 - np.exp(-orders / means[:800, None]))
        assert found.x[0][n]["order"] == pytest.approx(means.mean() * np.log(9 / 5), rel=0.01)
        assert found.x[2][n]["order"] == pytest.approx(orders[costs.mean(0).argmin()], rel=0.04)
    other = backtest(key, stock_problem, np.r_[sales[:60], 3 * sales[60:]], window=30, horizon=10)
    np.testing.assert_array_equal(found.promised[:, :4], other.promised[:, :4])
    assert [xs[:4] for xs in found.x] == [xs[:4] for xs in other.x]


def test_a_trial_refuses_a_batch_that_decides_badly(key, monkeypatch, short_trial):
    named = [(n, stock_problem(np.arange(10.0, 30))) for n in range(9)]
    assert next(together(key, named, 50_000))[1] is not None
    assert next(together(key, named[:8], 50_000))[1] is None
    monkeypatch.setattr(Batch, "minimize", lambda self, risk, start: Minima(1.5 * start, None, 0))
    assert next(together(key, named, 50_000))[1] is None
