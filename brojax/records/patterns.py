"""Whether rows are independent, as the built-in problems assume, and what it means if not.

The tests are on ranks, so they hold for any distribution. Each returns a p-value: the chance of so
strong a pattern in independent rows. The checks that use them return warnings, as a list of texts.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from brojax.base.text import figure
from brojax.records.record import WEEKDAYS, Record, weekday

LEVEL = 0.01  # For each test. No file gets more than four, so under 5% are warned of by chance.
MATERIAL = 0.05  # A pattern that moves the decision by less than this share goes unmentioned.
_FEWEST = 5  # Recent rows from which one could decide.
_RECENT = 4  # The last quarter of the rows counts as recent.
_SMALLEST_BLOCK = 4  # Rows. Shorter runs of high or low values are no season.
_MAX_SEASONS = 12  # The parts of a record that are compared, as a year has months.
_NEXT_VALUES = 3  # The values below the maximum that show how common it should be.


def trend(values: np.ndarray) -> float:
    """Spearman's test against the order of the rows."""
    count = len(values)
    z = _rank_scores(values) @ np.arange(count) / np.sqrt(max(count**2 * (count + 1) / 12, 1))
    return float(2 * special.ndtr(-abs(z)))


def differ(values: np.ndarray, kinds: np.ndarray) -> float:
    """Kruskal and Wallis's test that the kinds are alike."""
    counts = np.bincount(kinds)
    sums = np.bincount(kinds, _rank_scores(values))[counts > 0]
    return float(special.chdtrc(max(len(sums) - 1, 1), np.sum(sums**2 / counts[counts > 0])))


def explained(values: np.ndarray, kinds: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """Test that the kinds within each group are alike. Each kind belongs to one group.

    Also return the share of the ranks' variance that kinds explain, as an adjusted R².
    """
    scores = _rank_scores(values)
    sizes, counts = np.bincount(groups), np.bincount(kinds)
    scores -= (np.bincount(groups, scores) / sizes.clip(1))[groups]
    between = len(counts) - np.count_nonzero(sizes)  # Degrees of freedom.
    within = len(values) - len(counts)
    if between < 1 or within < 1 or (total := scores @ scores) < 1e-9:  # That is 0, up to rounding.
        return 1.0, 0.0
    unexplained = max(1 - np.sum(np.bincount(kinds, scores) ** 2 / counts) / total, 0)
    chance = special.betainc(within / 2, between / 2, min(unexplained, 1))  # The F test.
    return float(chance), float(1 - unexplained * (between + within) / within)


def spells(values: np.ndarray) -> float:
    """Test for spells of high or low values, in blocks of 4, 8, 16... rows.

    Each size has a test of all its blocks, and one of the most extreme. The p-value has
    Bonferroni's correction for their number.
    """
    sums = np.append(0, _rank_scores(values).cumsum())
    chances = []
    size = _SMALLEST_BLOCK
    while (blocks := len(values) // size) >= 2:
        scores = (sums[size:] - sums[:-size]) / np.sqrt(size * (1 - size / len(values)))
        spread = np.sum(scores[::size] ** 2) * (1 - 1 / blocks)
        overlapping = scores[:: size // 2]
        extreme = 2 * len(overlapping) * special.ndtr(-np.abs(overlapping).max())
        chances += [special.chdtrc(blocks - 1, spread), extreme]
        size *= 2
    return float(min(chances) * len(chances)) if chances else 1.0


def drift(
    values: np.ndarray, level: float, subject: str, what: str, decide: Callable[..., float]
) -> list[str]:
    """Warn of a trend, if `decide` gives another answer on the latest rows than on all of them.

    Args:
        level: The p-value below which a trend counts.
        subject, what: The message's words for the values, and for what `decide` gives.
    """
    recent = len(values) // _RECENT
    if recent < _FEWEST or trend(values) >= level:
        return []
    late, whole = decide(values[-recent:]), decide(values)
    if not matters(late, whole):
        return []
    return [
        f"{subject} has a trend: {what} is {figure(late)} on the last {recent:,} rows, against "
        f"{figure(whole)} on all {len(values):,}. To decide from recent rows, give --last {recent}."
    ]


def in_demand(
    record: Record, what: str, decide: Callable[..., float], level: float, ahead: bool = False
) -> list[str]:
    """Warn of stock-outs, a trend, a weekly pattern or seasons.

    Args:
        decide: Gives `what` from days' sales.
        ahead: Whether the problem takes --ahead, which follows such patterns.
    """
    sold, sold_out = record.values.T
    messages = drift(sold, level, "Demand", what, decide)
    if record.period == "day":
        messages += _weekday_pattern(sold, record.days, what, decide, level)
    if not messages and spells(sold) < level:
        seasons = np.array_split(sold, min(len(sold) // _SMALLEST_BLOCK, _MAX_SEASONS))
        answers = [decide(season) for season in seasons]
        if matters(min(answers), max(answers)):
            messages.append(
                f"Demand has busy and quiet seasons: {what} ranges from {figure(min(answers))} to "
                f"{figure(max(answers))} between them. To decide from the latest, give --last N."
            )
    if ahead and record.period == "day":
        dates = "" if record.days is not None else "add dates and "
        advice = f"Or {dates}give --ahead 7 for daily orders that follow it."
        messages = [f"{message} {advice}" for message in messages]
    return messages if sold_out.any() else pile(sold, level) + messages


def _weekday_pattern(
    sold: np.ndarray, days: np.ndarray | None, what: str, decide: Callable[..., float], level: float
) -> list[str]:
    """Warn if the answer depends on the weekday, or without dates on the row's place in 7."""
    if days is None:
        weekdays = np.arange(len(sold)) % 7
        names = [f"on row {number} of every 7" for number in range(1, 8)]
        remedy = "With a column of dates, --by weekday gives a decision for each."
    else:
        weekdays = weekday(days)
        names = [f"on {name}s" for name in WEEKDAYS]
        remedy = "Give --by weekday for a decision for each."
    if not differ(sold, weekdays) < level:
        return []
    answers = {day: decide(sold[weekdays == day]) for day in np.unique(weekdays)}
    low, high = min(answers, key=answers.__getitem__), max(answers, key=answers.__getitem__)
    if not matters(answers[low], answers[high]):
        return []
    return [
        f"Demand has a weekday pattern: {what} is {figure(answers[high])} {names[high]} and "
        f"{figure(answers[low])} {names[low]}. {remedy}"
    ]


def pile(sold: np.ndarray, level: float) -> list[str]:
    """Warn if far more days are at the maximum than at each of the values just below it."""
    values, counts = np.unique(sold, return_counts=True)
    if len(values) < 3 or counts[-1] < MATERIAL * len(sold):
        return []
    top, below = counts[-1], counts[-1 - _NEXT_VALUES : -1]
    if special.bdtrc(top - 1, top + below.sum(), 1 / (1 + len(below))) >= level:
        return []
    return [
        f"Sales stop at {values[-1]:g} on {top:,} of {len(sold):,} days, as if the stock ran out. "
        "Demand was then higher, and this decision is too low. Name the column of each day's "
        "stock with --stock."
    ]


def in_returns(record: Record, level: float) -> list[str]:
    """Warn of a trend in some asset, if the best one of late is not the best over all rows."""
    returns, recent = record.values, len(record) // _RECENT
    late, whole = returns[-recent:].mean(0).argmax(), returns.mean(0).argmax()
    if recent < _FEWEST or late == whole:
        return []
    chances = [trend(asset) for asset in returns.T]
    if min(chances) * len(chances) >= level:
        return []
    return [
        f"The returns of {record.names[np.argmin(chances)]} have a trend: {record.names[late]} "
        f"did best in the last {recent:,} periods, and {record.names[whole]} over all "
        f"{len(record):,}. To decide from recent rows, give --last {recent}."
    ]


def _rank_scores(values: np.ndarray) -> np.ndarray:
    """Ranks, with mean 0 and variance 1. Ties share theirs."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[places] - len(values) / 2
    return ranks / (ranks.std(ddof=1) if len(counts) > 1 else 1)


def matters(one: float, other: float) -> bool:
    """Whether two figures differ by enough to mention."""
    return bool(abs(one - other) > MATERIAL * max(abs(one), abs(other)))
