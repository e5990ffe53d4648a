import re

import numpy as np
import pytest

from brojax.records import patterns
from brojax.records.record import Record

DAYS = np.arange(140)  # Day 2 is a Saturday.


def messages(sold, days=DAYS):
    record = Record(np.c_[sold, 0 * sold], ("sold", "sold out"), days)
    return " ".join(patterns.in_demand(record, "the mean", np.mean, patterns.LEVEL))


@pytest.mark.parametrize("law", [("poisson", 0.4), ("poisson", 20), ("lognormal", 2, 1.2)])
def test_at_most_one_independent_file_in_twenty_is_warned_of(law):
    files = getattr(np.random.default_rng(0), law[0])(*law[1:], (600, len(DAYS)))
    assert np.mean([bool(messages(sold)) for sold in files]) <= 0.05


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        (20 + DAYS / 10, "trend.*--last 35"),
        (20 + 15 * (DAYS % 7 == 2), r"weekday pattern: the mean is 3\d.* on Saturdays"),
        (20 + 6 * np.cos(DAYS * np.pi / 35), "seasons"),
    ],
)
def test_a_pattern_is_named(mean, words):
    assert re.search(words, messages(np.random.default_rng(0).poisson(mean)))


def test_a_trend_too_small_to_matter_is_not():
    assert patterns.trend(1000 + DAYS / 10) < 1e-9 and not messages(1000 + DAYS / 10)


def test_a_pile_at_the_maximum():
    sold = np.random.default_rng(0).poisson(20, len(DAYS))
    assert "--stock" in messages(np.minimum(sold, 22)) and not messages(sold) + messages(
        0 * sold + 3
    )


def test_an_asset_that_has_faded():
    returns = np.random.default_rng(0).normal(0, 0.01, (len(DAYS), 2))
    assert not patterns.in_returns(Record(returns, ("a", "b")), patterns.LEVEL)
    returns[:, 1] += np.linspace(0.03, -0.015, len(DAYS))
    [message] = patterns.in_returns(Record(returns, ("a", "b")), patterns.LEVEL)
    assert "b have a trend: a did best" in message
