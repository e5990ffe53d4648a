"""Verdicts and titles claim no more than the intervals show, and time axes show dates."""

import dataclasses

import numpy as np
import pytest

import brojax as bx
from brojax.analysis.worth import Information
from brojax.cli import pictures, report
from brojax.cli.solving import Decision, Solution, Worth
from brojax.cli.wording import Wording
from brojax.problems import Backtest, newsvendor, portfolio

WORDING = Wording(newsvendor.problem())
WAVE = np.cos(np.pi * (np.arange(40) + 0.5) / 40)  # It has a mean of zero, and a wide interval.


def backtest_of(*changes):
    """Ways a, b, ... whose costs are the plug-in's plus these."""
    realised = 10 + np.array([0 * WAVE, *(change + 0 * WAVE for change in changes)])
    labels = ("plug-in", *"abc"[: len(changes)])
    return Backtest(labels, 1, 1, np.arange(1, 41), (), realised, realised)


def estimate(value, reach):
    return bx.Estimate(value, value - reach, value + reach, 0)


def title_of(figure):
    return figure.get_suptitle().replace("\n", " ")


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ((0, 0), "Every way of deciding did the same"),
        ((-2, 1), "a beats the plug-in by 2 a day. That is unlikely"),
        ((50 * WAVE - 3, -2), "b beats the plug-in by 2 a day"),
        ((0, 2, 3), "The plug-in wins (as does a), by 2 a day over b. That is unlikely"),
        ((50 * WAVE - 3, 1), "Too close to tell: a did 3 a day better than the plug-in"),
        ((50 * WAVE + 3, 1), "Too close to tell: a did 3 a day worse than the plug-in"),
        ((0, WAVE, 1), "The plug-in ties with b"),
    ],
)
def test_a_verdict_names_a_winner_only_beyond_chance(changes, verdict):
    assert WORDING.verdict(backtest_of(*changes)).startswith(verdict)


def test_the_groups_title_counts_only_clear_results():
    close = {"ahead": backtest_of(50 * WAVE - 3), "behind": backtest_of(50 * WAVE + 3)}
    assert title_of(pictures.backtests(close, WORDING)).startswith("In all 2 groups")
    every = close | {"beaten": backtest_of(-1), "wins": backtest_of(1)}
    assert title_of(pictures.backtests(every, WORDING)) == (
        "The plug-in is beaten in 1 of 4 groups, and wins in 1. The rest are too close to tell"
    )


@pytest.mark.parametrize(
    ("mean_reach", "tail_reach", "finding"),
    [
        (0.1, 0.1, "costs 1 a day on average, and gains 2 in"),
        (5, 0.1, "has no clear cost on average, and gains 2 in"),
        (0.1, 5, "costs 1 a day on average, and has no clear gain in"),
        (5, 5, "Caution has no clear cost here, and no clear gain."),
    ],
)
def test_a_trade_is_judged_by_the_intervals_of_the_changes(mean_reach, tail_reach, finding):
    comparison = bx.Comparison(
        labels=("plug-in", "Mean()", "CVaR(0.9)"),
        results=(),
        mean=tuple(estimate(value, 9) for value in (0, 0, 1)),
        tail=tuple(estimate(value, 9) for value in (5, 5, 3)),
        mean_change=(None, estimate(0, 9), estimate(1, mean_reach)),
        tail_change=(None, estimate(0, 9), estimate(-2, tail_reach)),
        tail_risk=bx.CVaR(0.9),
    )
    assert finding in WORDING.trade(comparison)


@pytest.mark.parametrize(("reach", "close"), [(0.1, False), (1, True)])
def test_a_gain_on_average_is_flagged_if_it_could_be_noise(reach, close):
    sentence = WORDING.on_average(20.0, 15.0, [estimate(-50, reach), estimate(-51, reach)])
    assert ("too close to tell" in sentence) == close


def test_worth_claims_no_saving_that_could_be_zero():
    inputs = {"a": estimate(2, 1), "b": estimate(1, 1)}
    found = Worth(Information(15.0, estimate(3, 1), inputs), (), None)
    text = "\n".join(report.worth(found, WORDING, bx.Mean()))
    assert "a exactly would save about" in text and "b exactly would bring no clear saving" in text


def test_a_groups_decision_has_moved_only_if_beyond_its_error():
    def decision(x, error):
        return Decision(bx.Result(x, error, 0, np.inf, bx.Status.CONVERGED, 0, 0, None, 0), None)

    found = {
        str(error): Solution(None, bx.Mean(), decision(10.0, error), decision(12.0, error))
        for error in (0.1, 3.0)
    }
    assert title_of(pictures.groups(found, WORDING)).endswith("in 1 of 2 groups")


@pytest.mark.parametrize(("windows_a_day", "tick"), [(1, "Apr"), (10, "2025-03-22")])
def test_a_backtests_time_axis_shows_its_dates(windows_a_day, tick):
    days = np.datetime64("2025-03-20") + np.arange(40) // windows_a_day
    found = dataclasses.replace(backtest_of(WAVE), dates=np.c_[days, days])
    figure = pictures.backtest(found, WORDING)
    figure.draw_without_rendering()
    assert tick in [label.get_text() for label in figure.axes[0].get_xticklabels()]


def test_a_share_that_is_only_rounding_is_listed_as_nothing():
    x = np.array([1, 6e-8, 2e-5, 0], np.float32)
    assert Wording(portfolio.problem()).listed(x) == "1, 0, 2e-05, 0"
    assert WORDING.listed(x) == "1, 6e-08, 2e-05, 0"
