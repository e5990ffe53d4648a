import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import brojax as bx
from brojax.problems import backtest_ahead, order_ahead
from brojax.problems.ahead import rules
from brojax.problems.ahead.decide import decide, promise
from brojax.problems.ahead.forecast import forecast
from brojax.tables import DataError
from tests.problems.ahead.sales import MONEY, frame, history, stacked, with_coming_week

SOLD = np.random.default_rng(0).poisson(np.resize([40, 40, 40, 40, 60, 90, 0], 84))
SCORES = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)


def order(data, **flags):
    return order_ahead(jax.random.key(0), data, 7, **{"column": "sold"} | MONEY | flags)


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_orders_are_the_critical_fractile_and_their_profit_is_right(unit):
    found = order(pd.DataFrame(frame(SOLD * unit)))
    demand = forecast(found.history).demand.at(SCORES[:, None, None])[..., :6]
    x = found.x[:, :6]
    assert x == pytest.approx(np.quantile(demand, 0.75, 0), abs=0.6 if unit == 1 else 0.05 * unit)
    cost = np.mean(x - 4 * np.minimum(x, demand), 0)
    assert found.estimate.value[:, :6] == pytest.approx(cost, rel=2e-3)
    assert (found.x[0, 6], found.closed[0].tolist()) == (0, [False] * 6 + [True])
    assert str(found.dates[0]) == "2026-03-30"


def test_a_cautious_risk_orders_less_and_luck_has_its_exact_answer(key):
    past = history(frame(SOLD[:21]))
    coming, prices = forecast(past), past.prices[:, -7:]
    risks = bx.Mean(), bx.CVaR(0.9), bx.Outcomes(bx.CVaR(0.8))
    mean, cautious, lucky = (decide(key, coming, prices, risk, None).x[0, :6] for risk in risks)
    assert (cautious < mean).all()
    assert lucky == pytest.approx(coming.demand.at(stats.norm.ppf(0.2 * 0.75))[0, :6], abs=2)


def test_the_promise_holds_nine_times_in_ten():
    rng, kept = np.random.default_rng(1), []
    for _ in range(60):
        past = history(frame(rng.poisson(30, 28)))
        promised = promise(forecast(past), past.prices[:, -7:], np.full((1, 7), 34))
        kept.append(np.sum(34 - 4 * np.minimum(34, rng.poisson(30, (100, 7))), 1) <= promised)
    assert 0.85 < np.mean(kept) < 0.98


def test_each_item_has_its_own_prices_and_a_faulty_one_stops_no_other():
    costs = {"a": 1.0, "b": 3.0, "c": 9.0}
    data = stacked(**{name: frame(SOLD, Cost=np.full(84, cost)) for name, cost in costs.items()})
    with pytest.warns(UserWarning, match=r"c has no orders.*'Cost': the cost \(9\)"):
        found = order(data, by="item", cost="Cost")
    assert (found.items, [*found.faults]) == (["a", "b"], ["c"])
    assert (found.x[0, :6] > found.x[1, :6] + 4).all()
    sheet = found.to_pandas()
    assert sheet["order"][:14].tolist() == found.x.ravel().tolist()
    assert sheet["note"][14:].str.contains("the cost").all()


def test_a_column_for_each_item_is_like_a_row_for_each():
    wide = order(frame(SOLD, more=2.0 * SOLD), column=["sold", "more"], cost=[1, 1])
    assert (wide.x == order(stacked(a=frame(SOLD), b=frame(2 * SOLD)), by="item").x).all()


def test_the_picture_has_real_dates_and_shows_names_as_text():
    figure = order(stacked(**{"a": frame(SOLD), "$\\frac$": frame(SOLD)}), by="item").plot()
    figure.canvas.draw()
    assert any("Mar" in label.get_text() for label in figure.axes[-1].get_xticklabels())


COMING = with_coming_week(SOLD)
FAULTS = {
    "no column of dates": ({"sold": SOLD}, {}),
    "line 92, column 'heat'.* 2026-04-05": (
        frame(COMING, heat=np.r_[:90, np.nan]),
        {"using": "heat"},
    ),
    "no row for 2026-03-30.* 'heat'": (frame(SOLD, heat=np.arange(84)), {"using": "heat"}),
    "'snow' was never seen": (frame(COMING, sky=["sun", "rain"] * 45 + ["snow"]), {"using": "sky"}),
    r"cost \(4\) must be .* below the price \(4\)": (frame(SOLD), {"cost": 4}),
    "--using takes columns that are known": (frame(SOLD), {"using": "sold"}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input_is_named(message):
    data, flags = FAULTS[message]
    with pytest.raises(DataError, match=message):
        order(data, **flags)


def backtest(sold, **columns):
    flags = {"column": "sold", "cost": 1, "price": "Price", "window": 56}
    data = frame(sold, **{"Price": np.full(84, 4.0)} | columns)
    return backtest_ahead(jax.random.key(0), data, 7, **flags)


def test_no_later_row_reaches_a_backtests_decision():
    later = np.arange(84) >= 70
    plain, changed = backtest(SOLD), backtest(SOLD + 50 * later, Price=4.0 + later)
    assert plain.firsts.tolist() == [56, 63, 70, 77]
    assert (plain.x[:, :, :3] == changed.x[:, :, :3]).all()
    assert (plain.x[:, :, 3] != changed.x[:, :, 3]).any((1, 2)).all()


def test_a_backtest_scores_the_orders_that_would_have_been_given():
    test = backtest(SOLD)
    assert (test.x[-1, :, 0] == order(frame(SOLD[:56])).x).all()
    excess = test.x.reshape(3, -1) - SOLD[56:]
    assert test.mismatch == pytest.approx(np.maximum(excess, -3 * excess).mean(1))
    assert test.mismatch[2] < test.mismatch[0] / 2


def test_the_rules_of_thumb():
    sold, prices = np.random.default_rng(0).gamma(9, 1, (1, 60)), np.array([1, 4])
    flat, weeks = (
        rules.critical_fractile(rule(sold, 7), prices)[0]
        for rule in (rules.flat, rules.eight_weeks)
    )
    table = sold[0, 4:].reshape(8, 7)
    margin = np.quantile(table - table.mean(0), 0.75, method="inverted_cdf")
    assert weeks == pytest.approx(table.mean(0) + margin)
    assert flat == pytest.approx(np.quantile(sold[0, -28:], 0.75, method="inverted_cdf"))
