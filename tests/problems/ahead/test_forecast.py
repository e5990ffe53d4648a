import numpy as np
import pytest
from scipy import stats

from brojax.problems.ahead import regression
from brojax.problems.ahead.distribution import RootNormal
from brojax.problems.ahead.forecast import forecast
from tests.problems.ahead.sales import fractiles, frame, history, stacked, with_coming_week

DAYS = 140
WEEK = np.array([0.8, 0.8, 0.9, 1, 1.3, 1.6, 0.7])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def best(mean):
    return pytest.approx(stats.poisson.ppf(0.75, mean), rel=0.1)


def test_the_regression_is_the_gaussian_process_that_it_stands_for(rng, monkeypatch):
    monkeypatch.setattr(regression, "_EM_STEPS", 1)
    drift, times = regression.Drift(10, 0.5), np.arange(33)
    response, weights = rng.normal(size=(1, 30)), rng.uniform(1, 5, (1, 30))
    prior = regression.Prior.of(np.zeros(1, int), np.ones(1), 1)  # An intercept of variance 1.
    fit = regression.fit(np.ones((1, 33, 1)), response, weights, prior, [drift], 1.0)
    kernel = 1 + drift.size**2 * np.exp(-abs(times - times[:, None]) / drift.days)
    gain = kernel[:, :30] @ np.linalg.inv(kernel[:30, :30] + np.diag(1 / weights[0]))
    assert fit.mean[0] == pytest.approx(gain @ response[0])
    assert fit.variance[0] / fit.noise == pytest.approx(np.diag(kernel - gain @ kernel[:30])[30:])


@pytest.mark.parametrize(("mean", "variance"), [(0.1, 0.12), (2, 5), (40, 90), (1e5, 1e7)])
def test_demand_has_the_moments_asked_for(rng, mean, variance):
    scores = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)
    moments = np.array([mean], float), np.array([variance], float)
    amounts, counts = (
        of(*moments).at(scores) for of in (RootNormal.of_amounts, RootNormal.of_counts)
    )
    for demand in (amounts, np.floor(counts + rng.random(len(counts)))):
        assert (demand.mean(), demand.var()) == pytest.approx((mean, variance), rel=0.04)


def test_weekdays_numbers_flags_and_categories_are_learned(rng):
    heat, offer = rng.normal(18, 6, DAYS + 7), np.arange(DAYS + 7) % 5 == 0
    sky = np.array(["sun", "rain", "cloud"])[np.arange(DAYS + 7) % 3]
    mean = (
        100 * np.resize(WEEK, DAYS + 7) * np.exp(0.03 * (heat - 18) + offer - (sky == "rain") / 2)
    )
    known = {"heat": heat, "offer": np.where(offer, "yes", "no"), "sky": sky}
    data = frame(with_coming_week(rng.poisson(mean[:DAYS])), **known)
    assert fractiles(data, using=[*known])[0] == best(mean[DAYS:])


def test_useless_columns_change_little(rng):
    noise = {f"noise {n}": rng.normal(size=DAYS + 7) for n in range(10)}
    data = frame(with_coming_week(rng.poisson(50 * np.resize(WEEK, DAYS))), **noise)
    assert np.abs(fractiles(data, using=[*noise]) / fractiles(data) - 1).mean() < 0.03


def test_the_level_follows_a_change(rng):
    sold = rng.poisson(np.where(np.arange(DAYS) < DAYS - 21, 100, 300))
    assert fractiles(frame(sold))[0] == best([300] * 7)


def test_slips_of_the_pen_are_ignored(rng):
    sold = rng.poisson(100, DAYS)
    sold[[50, -2]] = 9_000, 100_000
    assert fractiles(frame(sold))[0] == best([100] * 7)


@pytest.mark.parametrize("mean", [3e2, 3e8])
def test_large_counts(rng, mean):
    assert fractiles(frame(rng.poisson(mean, DAYS)))[0] == best([mean] * 7)


def test_the_unit_of_a_weight_changes_nothing(rng):
    kilos = rng.gamma(9, 1, DAYS)
    assert fractiles(frame(kilos / 1e3)) == pytest.approx(fractiles(frame(kilos)) / 1e3, rel=1e-4)
    assert fractiles(frame(kilos)).mean() == pytest.approx(stats.gamma.ppf(0.75, 9), rel=0.1)


def test_demand_beyond_the_stock_is_counted(rng):
    data = frame(np.minimum(rng.poisson(100, DAYS), 98), stock=np.full(DAYS, 98))
    assert fractiles(data, stock="stock").mean() == pytest.approx(107, abs=3)
    with pytest.warns(UserWarning, match="--stock"):
        assert fractiles(data).mean() < 101


def test_a_new_item_ignores_the_days_before_it_and_borrows_the_weekdays(rng):
    mean = 100 * np.resize(WEEK, DAYS)
    items = {name: frame(rng.poisson(mean)) for name in "abcde"}
    items["e"]["sold"][:-4] = 0
    assert fractiles(stacked(**items), by="item")[-1] == pytest.approx(107 * WEEK, rel=0.2)


def test_an_item_keeps_a_pattern_of_its_own(rng):
    items = {name: frame(rng.poisson(100 * np.resize(WEEK, DAYS))) for name in "abcd"}
    items["e"] = frame(rng.poisson(100 / np.resize(WEEK, DAYS)))
    assert fractiles(stacked(**items), by="item")[-1] == best(100 / WEEK)


def test_closing_days_are_found_and_rare_sales_are_not_taken_for_them(rng):
    holiday = np.isin(np.arange(DAYS + 7), [3, 44, 93, DAYS + 1])
    sold = rng.poisson(100, DAYS) * (np.arange(DAYS) % 7 != 6) * ~holiday[:DAYS]
    data = frame(with_coming_week(sold), holiday=holiday)
    assert fractiles(data, using="holiday")[0] == best([100, 0, 100, 100, 100, 100, 0])
    assert not forecast(history(frame(rng.poisson(0.3, DAYS)))).closed.any()


def test_a_break_is_not_a_fall_in_demand(rng):
    sold = rng.poisson(100, DAYS)
    sold[-17:-3] = 0
    assert fractiles(frame(sold))[0] == best([100] * 7)
