"""When a business was open, and so which days without a row are days without a sale."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import special

from brojax.base.text import counted
from brojax.records.record import WEEKDAYS, weekday
from brojax.tables import DataError
from brojax.tables.messages import log
from brojax.tables.moments import DAY

POLICIES = "zero", "closed", "skip"
CHANCE = 0.01  # An absence less likely than this, at the usual rate of sales, has a cause.
_MONTH = 31
_SELDOM = 0.25  # A weekday that trades this share as often as the others is worked by exception.
_OFTEN = 0.8  # Days that trade this often are busy enough for an empty one to mean a closure.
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
            refuse_long_break(traded)
            self.shut = self._shut()
            self.usual = np.union1d(self.every[~np.isin(weekday(self.every), self.shut)], traded)
            self._notice_break()

    def days(
        self, own: np.ndarray, select: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, list[str]]:
        """The days that count for a group with rows on the days `own`, and why, in words.

        Args:
            select: Which of some days could be the group's, as only Mondays are Monday's.
        """
        every = np.union1d(self.every[select(self.every)], own)
        kept, notes = own if self.policy == "skip" else every[np.isin(every, self.usual)], []
        if self.policy is None:
            if self.shut:
                worked = int(np.isin(weekday(self.open), self.shut).sum())
                but = f", apart from {worked:,} with sales" * bool(worked)
                notes.append(f"closed on {_plural(self.shut)}{but}")
            before = int(np.sum(kept < own[0]))
            if _absence(len(own), len(kept) - before, before) < CHANCE:
                kept = kept[before:]
                notes.append(f"left out: {counted(before, 'day')} before its first sale")
        elif left := len(every) - len(kept):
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
        if count * _absence(len(self.open), count, runs.max(initial=0)) < CHANCE:
            ends = self.open[runs.argmax() :][:2].astype(int).astype("M8[D]")
            log.warning(
                f"There are no rows between {ends[0]} and {ends[1]}, and those days count as 0. "
                "If you were closed, give --missing-days closed."
            )

    def _shut(self) -> list[int]:
        """The weekdays that never trade, or seldom do where the others nearly always do."""
        passed, traded = (np.bincount(weekday(own), minlength=7) for own in (self.every, self.open))
        chances = _absence(len(self.open), passed[traded > 0].sum(), passed)
        never, shares = (traded == 0) & (chances < CHANCE), traded / passed.clip(1)
        busy = shares > shares.max() / 2
        rate = (traded[busy].sum() + 1) / (passed[busy].sum() + 2)
        # The busy days were picked by their luck too, so chance is judged on all the others.
        others = (len(self.open) - traded + 1) / (passed[~never].sum() - passed + 2).clip(1)
        short = (traded > 0) & (special.bdtr(traded, passed, others.clip(max=1)) < CHANCE / 7)
        seldom = short & (shares <= _SELDOM * shares[busy].mean())
        closed = seldom & (rate >= _OFTEN)
        if (unsure := ~closed & (seldom | (short & ~busy & (rate >= _OFTEN)))).any():
            log.warning(
                f"Only {traded[unsure].sum():,} of {passed[unsure].sum():,} "
                f"{_plural(np.flatnonzero(unsure))} have sales, and the rest count as 0. If you "
                "were closed, give --missing-days closed."
            )
        return np.flatnonzero(never | closed).tolist()


def refuse_long_break(traded: np.ndarray) -> None:
    """A mistyped year would otherwise add years of zeros."""
    steps = np.diff(traded, prepend=traded[0])
    if steps.max() > max(_MONTH, steps.sum() / 2):
        ends = traded[steps.argmax() - 1 :][:2].astype(int).astype("M8[D]")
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
    limit = np.log(len(clock) / CHANCE)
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


def _plural(weekdays: Iterable[int]) -> str:
    return ", ".join(f"{WEEKDAYS[day]}s" for day in weekdays)


def _absence(busy: int, days: int, run: int | np.ndarray) -> np.ndarray:
    """The chance of `run` days with no sale, by Laplace's rule of succession."""
    return np.power(1 - (busy + 1) / (days + 2), run)
