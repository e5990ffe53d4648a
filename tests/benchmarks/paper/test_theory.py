"""Small versions of `python -m benchmarks.paper theory coverage`."""

import pytest
from scipy import stats

import brojax as bx
from benchmarks.paper import coverage, theory

ESTIMATES = 20_000  # The checks share these, at two sizes of the grid.


def binomial_error(count, share=0.95):
    return (share * (1 - share) / count) ** 0.5


def test_gradient_bias_falls_at_least_as_fast_as_the_root_of_n():
    small, large = theory.gradient_bias(8, 2, ESTIMATES), theory.gradient_bias(48, 12, ESTIMATES)
    for before, after in zip(small, large, strict=True):
        assert abs(before["bias"]) > 10 * before["error"]
        assert abs(after["bias"]) + 2 * after["error"] < abs(before["bias"]) * (8 / 48) ** 0.5


def test_batch_means_are_normal_and_cover():
    count = ESTIMATES // 10
    row = theory.batch_means(48, 12, 10, count)
    assert row["coverage"] == pytest.approx(0.95, abs=4 * binomial_error(count))
    assert abs(row["skewness"]) < 4 * (6 / count) ** 0.5
    assert abs(row["excess_kurtosis"]) < 4 * (24 / count) ** 0.5


def test_many_small_batches_give_a_narrow_interval_around_the_bias():
    count = ESTIMATES // 200
    assert theory.batch_means(8, 2, 200, count)["coverage"] < 0.95 - 10 * binomial_error(count)


def test_mean_variance_gradient_is_biased_when_the_runs_are_reused():
    """tests/solve/test_schedule.py shows that the solver's is not."""
    same = theory.reused_runs_bias(8, 2, ESTIMATES)
    noise_variance = stats.norm(-15, 4).moment(2) / 100
    expected = 2 * theory.VARIANCE_WEIGHT * theory.X * noise_variance / same["m"]
    assert same["bias"] == pytest.approx(expected, abs=4 * same["error"])
    assert expected > 8 * same["error"]


def test_decisions_approach_the_true_optimum_at_the_predicted_rate():
    [row] = theory.consistency([1000], 30)
    assert row["true_gap"] == pytest.approx(row["predicted"], abs=4 * row["error"])
    assert row["error"] < row["predicted"] / 5


def test_true_cost_interval_covers_with_much_data_and_not_with_little(monkeypatch):
    # For so few intervals, `jit` would cost more in compiling than it saves.
    monkeypatch.setattr(coverage, "_interval", coverage._interval.__wrapped__)
    count = 30
    few, many = (
        coverage.measure(coverage.posteriors(count, size), 5.0, bx.VaR(0.9)) for size in (2, 100)
    )
    assert many["coverage"] == pytest.approx(0.95, abs=3 * binomial_error(count))
    assert few["coverage"] < 0.95 - 3 * binomial_error(count)
