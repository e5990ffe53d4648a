"""Whether rows are independent, as the built-in problems assume, and what it means if not.

The tests are on ranks, so they hold for any distribution. Each returns the chance of so strong a
pattern in independent rows.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from brojax.base.text import figure
from brojax.records.record import WEEKDAYS, Record, weekday

LEVEL = 0.01  # For each test. No file gets more than four.
MATERIAL = 0.05  # A pattern that moves the decision by less than this share goes unmentioned.
_FEWEST = 5  # Recent rows from which one could decide.


def trend(values: np.ndarray) -> float:
    """Spearman's test against the order of the rows."""
    count = len(values)
    z = _scores(values) @ np.arange(count) / np.sqrt(max(count**2 * (count + 1) / 12, 1))
    return float(2 * special.ndtr(-abs(z)))


def differ(values: np.ndarray, kinds: np.ndarray) -> float:
    """Kruskal and Wallis's test that the kinds are alike."""
    counts = np.bincount(kinds)
    sums = np.bincount(kinds, _scores(values))[counts > 0]
    return float(special.chdtrc(max(len(sums) - 1, 1), np.sum(sums**2 / counts[counts > 0])))


def explained(values: np.ndarray, kinds: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """The same within groups, which kinds divide, and the share of the variance beyond chance's."""
    scores, sizes, counts = _scores(values), np.bincount(groups), np.bincount(kinds)
    scores -= (np.bincount(groups, scores) / sizes.clip(1))[groups]
    between, within = len(counts) - np.count_nonzero(sizes), len(values) - len(counts)
    if between < 1 or within < 1 or (total := scores @ scores) < 1e-9:
        return 1.0, 0.0
    left = max(1 - np.sum(np.bincount(kinds, scores) ** 2 / counts) / total, 0)
    chance = special.betainc(within / 2, between / 2, min(left, 1))  # The F test.
    return float(chance), float(1 - left * (between + within) / within)


def spells(values: np.ndarray) -> float:
    """Whether neighbours are alike: over all blocks, or in one block, of 4, 8, 16... rows."""
    sums, chances, size = np.append(0, _scores(values).cumsum()), [], 4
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
    """A trend, if `decide` gives a different answer on the latest rows than on all of them."""
    recent = len(values) // 4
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
    """Stock-outs, a trend, a weekly pattern or seasons.

    Args:
        decide: Gives `what` from days' sales.
        ahead: Whether the problem takes --ahead, which follows such patterns.
    """
    sold, out = record.values.T
    found = drift(sold, level, "Demand", what, decide)
    days = np.arange(len(sold)) % 7 if record.days is None else weekday(record.days)
    if record.period == "day" and differ(sold, days) < level:
        own = {day: decide(sold[days == day]) for day in np.unique(days)}
        low, high = min(own, key=own.__getitem__), max(own, key=own.__getitem__)
        names = [f"on {name}s" for name in WEEKDAYS]
        remedy = "Give --by weekday for a decision for each."
        if record.days is None:
            names = [f"on row {n} of every 7" for n in range(1, 8)]
            remedy = "With a column of dates, --by weekday gives a decision for each."
        found += [
            f"Demand has a weekday pattern: {what} is {figure(own[high])} {names[high]} and "
            f"{figure(own[low])} {names[low]}. {remedy}"
        ] * matters(own[low], own[high])
    if not found and spells(sold) < level:
        parts = [decide(part) for part in np.array_split(sold, min(len(sold) // 4, 12))]
        found += [
            f"Demand has busy and quiet seasons: {what} ranges from {figure(min(parts))} to "
            f"{figure(max(parts))} between them. To decide from the latest, give --last N."
        ] * matters(min(parts), max(parts))
    if ahead and record.period == "day":
        dates = "" if record.days is not None else "add dates and "
        found = [
            f"{own} Or {dates}give --ahead 7 for daily orders that follow it." for own in found
        ]
    return found if out.any() else pile(sold, level) + found


def pile(sold: np.ndarray, level: float) -> list[str]:
    """Far more days at the maximum than at the values just below it."""
    values, counts = np.unique(sold, return_counts=True)
    if len(values) < 3 or counts[-1] < MATERIAL * len(sold):
        return []
    top, below = counts[-1], counts[-4:-1]
    if special.bdtrc(top - 1, top + below.sum(), 1 / (1 + len(below))) >= level:
        return []
    return [
        f"Sales stop at {values[-1]:g} on {top:,} of {len(sold):,} days, as if the stock ran out. "
        "Demand was then higher, and this decision is too low. Name the column of each day's "
        "stock with --stock."
    ]


def in_returns(record: Record, level: float) -> list[str]:
    """A trend in some asset, if the best asset of late is not the best of the whole record."""
    returns, recent = record.values, len(record) // 4
    late, whole = (own.mean(0).argmax() for own in (returns[-recent:], returns))
    if recent < _FEWEST or late == whole:
        return []
    chances = [trend(own) for own in returns.T]
    if min(chances) * len(chances) >= level:
        return []
    return [
        f"The returns of {record.names[np.argmin(chances)]} have a trend: {record.names[late]} "
        f"did best in the last {recent:,} periods, and {record.names[whole]} over all "
        f"{len(record):,}. To decide from recent rows, give --last {recent}."
    ]


def _scores(values: np.ndarray) -> np.ndarray:
    """Ranks, with mean 0 and variance 1. Ties share theirs."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[places] - len(values) / 2
    return ranks / (ranks.std(ddof=1) if len(counts) > 1 else 1)


def matters(one: float, other: float) -> bool:
    """Whether two figures differ by enough to mention."""
    return bool(abs(one - other) > MATERIAL * max(abs(one), abs(other)))
