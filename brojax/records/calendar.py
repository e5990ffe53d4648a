"""When a business was open, and so which days without a row are days without a sale."""

from collections.abc import Iterable

import numpy as np

from brojax.records.record import WEEKDAYS, weekday
from brojax.tables import DataError
from brojax.tables.messages import log
from brojax.tables.moments import DAY
from brojax.text import counted

POLICIES = "zero", "closed", "skip"
_CHANCE = 0.01  # An absence less likely than this, at the usual rate of sales, has a cause.
_MONTH = 31
_PERIODS = {"week": (7, 7), "month": (28, 31), "quarter": (89, 92), "year": (365, 366)}


class Calendar:
    """The days of a whole file, settled once for all its groups.

    Args:
        traded: Those that have rows, in order.
        policy: One of `POLICIES`, or None to leave out only absences that chance cannot explain.
        daily: False where each date stands for a week or longer, so that none between is missing.
    """

    def __init__(self, traded: np.ndarray, policy: str | None, daily: bool) -> None:
        self.open, self.policy = traded, policy
        self.every = np.arange(traded[0], traded[-1] + 1)
        if not daily and policy != "skip":
            self.every, self.policy = traded, "closed"
        self.shut: list[int] = []
        self.usual = traded if self.policy == "closed" else self.every
        if self.policy is None:
            self._refuse_long_break()
            self.shut = self._shut()
            self.usual = self.every[~np.isin(weekday(self.every), self.shut)]
            self._notice_break()

    def days(self, own: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The days that count for a group with rows on the days `own`, and why, in words."""
        kept, notes = own if self.policy == "skip" else self.usual, []
        if self.policy is None:
            if self.shut:
                notes.append(f"closed on {', '.join(WEEKDAYS[day] + 's' for day in self.shut)}")
            before = int(np.sum(kept < own[0]))
            if _absence(len(own), len(kept) - before, before) < _CHANCE:
                kept = kept[before:]
                notes.append(f"left out: {counted(before, 'day')} before its first sale")
        elif left := len(self.every) - len(kept):
            notes.append(f"left out: {counted(left, 'day')} without a row")
        if empty := len(kept) - len(own):
            verb = "counts" if empty == 1 else "count"
            notes.insert(0, f"{counted(empty, 'day')} without sales {verb} as 0")
        if notes:
            notes[-1] += " (see --missing-days)"
        return kept, notes

    def _notice_break(self) -> None:
        """Warn of a run of days with no row that is too long for chance."""
        runs, count = np.diff(np.searchsorted(self.usual, self.open)) - 1, len(self.usual)
        if count * _absence(len(self.open), count, runs.max(initial=0)) < _CHANCE:
            ends = self.open[runs.argmax() :][:2].astype(int).astype("M8[D]")
            log.warning(
                f"There are no rows between {ends[0]} and {ends[1]}, and those days count as 0. "
                "If you were closed, give --missing-days closed."
            )

    def _shut(self) -> list[int]:
        passed, traded = (np.bincount(weekday(own), minlength=7) for own in (self.every, self.open))
        chances = _absence(len(self.open), passed[traded > 0].sum(), passed)
        return np.flatnonzero((traded == 0) & (chances < _CHANCE)).tolist()

    def _refuse_long_break(self) -> None:
        """A mistyped year would otherwise add years of zeros."""
        steps = np.diff(self.open, prepend=self.open[0])
        if steps.max() > max(_MONTH, steps.sum() / 2):
            ends = self.open[steps.argmax() - 1 :][:2].astype(int).astype("M8[D]")
            raise DataError(
                f"There are no rows between {ends[0]} and {ends[1]}, which is most of the file's "
                "span. Correct the date, or give --missing-days closed to leave out days without "
                "rows, or --missing-days zero to count them."
            )


def period_of(readings: Iterable[np.ndarray]) -> str:
    """What a date stands for: longer than a day, if dates mostly step by that and never by less.

    Where day and month could be either way round, a reading with no week's break makes it a day.
    """
    steps = [np.diff(np.unique(days[np.isfinite(days)])) for days in readings]
    if all(len(own) > 2 and own.max() >= 7 for own in steps):
        for period, (low, high) in _PERIODS.items():
            if any(low <= own.min() and np.median(own) <= high for own in steps):
                return period
    return "day"


def closures(seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times of day in order, the lull after each, and whether it is too long for chance.

    Among n even arrivals, the longest lull passes log(100 n) mean ones once in a hundred. The
    longest is held against the whole day's mean, and the others against their neighbours' too.
    """
    clock = np.sort(seconds % DAY)
    lulls = np.diff(clock, append=clock[0] + DAY)
    limit = np.log(len(clock) / _CHANCE)
    closed = lulls > limit * DAY / len(clock)
    for place in np.flatnonzero(closed & (lulls < lulls.max())):
        sides = lulls.take(place + np.outer([-1, 1], np.arange(1, 9)), mode="wrap")
        closed[place] = lulls[place] > limit * max(sides.mean(1).max(), 60)
    return clock, lulls, closed


def notice_midnight(seconds: np.ndarray) -> None:
    """Warn if the hours of trade run past midnight, for less long than the closure after them."""
    if len(seconds := seconds[np.isfinite(seconds)]):
        clock, lulls, closed = closures(seconds)
        last = clock[lulls.argmax()]
        if closed.any() and not closed[-1] and last < min(lulls.max(), DAY / 2):
            log.warning(
                "Sales run past midnight, and count on their own date. To count them with the "
                f"evening before, give --day-starts {int(last // 3600) + 1}."
            )


def _absence(busy: int, days: int, run: int | np.ndarray) -> np.ndarray:
    """The chance of `run` days with no sale, by Laplace's rule of succession."""
    return np.power(1 - (busy + 1) / (days + 2), run)
