"""When a business was open, and so which days without a row are days without a sale."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import special

from brojax.base.text import counted
from brojax.records.record import WEEKDAYS, weekday
from brojax.tables import DataError
from brojax.tables.messages import log
from brojax.tables.moments import DAY

POLICIES = "zero", "closed", "skip"  # The values of --missing-days.
CHANCE = 0.01  # An absence less likely than this, at the usual rate of sales, has a cause.
_LONG_BREAK = 31  # Days. A holiday may last a month, even in a short file.
_SELDOM = 0.25  # A weekday that trades this share as often as the others is worked by exception.
_OFTEN = 0.8  # Days that trade this often are busy enough for an empty one to mean a closure.
_NEIGHBOURS = 8  # The lulls on each side of one that show the pace there.
_CLOCK_TICK = 60  # Seconds. Times are often given to the minute, which hides any quicker pace.
# The fewest and most days in each period.
_PERIODS = {"week": (7, 7), "month": (28, 31), "quarter": (89, 92), "year": (365, 366)}


class Calendar:
    """The days of a whole file, settled once for all its groups.

    Args:
        traded: The days that have rows, in order.
        policy: One of `POLICIES`, or None to leave out only absences that chance cannot explain.
        daily: False where each date stands for a week or longer, so that none between is missing.

    Attributes:
        trading_days: The days on which the business is taken to have been open.
    """

    def __init__(self, traded: np.ndarray, policy: str | None, daily: bool) -> None:
        self._traded = traded
        self._policy = policy
        self._all_days = np.arange(traded[0], traded[-1] + 1)
        if not daily and policy != "skip":
            self._all_days = traded
            self._policy = "closed"
        self._closing_days: list[int] = []  # Weekdays.
        self.trading_days = traded if self._policy == "closed" else self._all_days
        if self._policy is None:
            refuse_long_break(traded)
            self._closing_days = self._find_closing_days()
            closed = np.isin(weekday(self._all_days), self._closing_days)
            self.trading_days = np.union1d(self._all_days[~closed], traded)
            self._warn_of_break()

    def days(
        self, with_rows: np.ndarray, select: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, list[str]]:
        """The days that count for a group, and notes that say why.

        Args:
            with_rows: The days on which the group has rows, in order.
            select: Which of some days could be the group's, as only Mondays are Monday's.
        """
        possible = np.union1d(self._all_days[select(self._all_days)], with_rows)
        kept = (
            with_rows if self._policy == "skip" else possible[np.isin(possible, self.trading_days)]
        )
        notes = []
        if self._policy is None:
            if self._closing_days:
                note = f"closed on {_plural(self._closing_days)}"
                if worked := int(np.isin(weekday(self._traded), self._closing_days).sum()):
                    note += f", apart from {worked:,} with sales"
                notes.append(note)
            before = int(np.sum(kept < with_rows[0]))
            if _chance_of_none(len(with_rows), len(kept) - before, before) < CHANCE:
                kept = kept[before:]
                notes.append(f"left out: {counted(before, 'day')} before its first sale")
        elif left_out := len(possible) - len(kept):
            notes.append(f"left out: {counted(left_out, 'day')} without a row")
        if empty := len(kept) - len(with_rows):
            verb = "counts" if empty == 1 else "count"
            notes.insert(0, f"{counted(empty, 'day')} without sales {verb} as 0")
        if notes:
            notes[-1] += " (see --missing-days)"
        return kept, notes

    def _warn_of_break(self) -> None:
        """Warn of a run of days with no row that is too long for chance."""
        runs = np.diff(np.searchsorted(self.trading_days, self._traded)) - 1
        count = len(self.trading_days)  # A run could have started on any of them.
        if count * _chance_of_none(len(self._traded), count, runs.max(initial=0)) < CHANCE:
            ends = self._traded[runs.argmax() :][:2].astype(int).astype("M8[D]")
            log.warning(
                f"There are no rows between {ends[0]} and {ends[1]}, and those days count as 0. "
                "If you were closed, give --missing-days closed."
            )

    def _find_closing_days(self) -> list[int]:
        """The weekdays that never trade, or seldom do where the others nearly always do."""
        # For each weekday, how many there were and how many had sales.
        passed = np.bincount(weekday(self._all_days), minlength=7)
        traded = np.bincount(weekday(self._traded), minlength=7)
        chances = _chance_of_none(len(self._traded), passed[traded > 0].sum(), passed)
        never = (traded == 0) & (chances < CHANCE)
        shares = traded / passed.clip(1)
        busy = shares > shares.max() / 2
        # Both rates follow Laplace's rule of succession.
        busy_rate = (traded[busy].sum() + 1) / (passed[busy].sum() + 2)
        # The busy days were picked by their luck too, so chance is judged on all the others.
        others_rate = (len(self._traded) - traded + 1) / (passed[~never].sum() - passed + 2).clip(1)
        chances = special.bdtr(traded, passed, others_rate.clip(max=1))
        too_few = (traded > 0) & (chances < CHANCE / 7)  # Seven weekdays are tested.
        seldom = too_few & (shares <= _SELDOM * shares[busy].mean())
        closed = seldom & (busy_rate >= _OFTEN)
        unsure = ~closed & (seldom | (too_few & ~busy & (busy_rate >= _OFTEN)))
        if unsure.any():
            log.warning(
                f"Only {traded[unsure].sum():,} of {passed[unsure].sum():,} "
                f"{_plural(np.flatnonzero(unsure))} have sales, and the rest count as 0. If you "
                "were closed, give --missing-days closed."
            )
        return np.flatnonzero(never | closed).tolist()


def refuse_long_break(traded: np.ndarray) -> None:
    """Raise if one break is most of the file's span. A mistyped year would add years of zeros."""
    steps = np.diff(traded, prepend=traded[0])
    if steps.max() > max(_LONG_BREAK, steps.sum() / 2):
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
    if all(len(gaps) > 2 and gaps.max() >= 7 for gaps in steps):  # Two steps may agree by chance.
        for period, (fewest, most) in _PERIODS.items():
            if any(fewest <= gaps.min() and np.median(gaps) <= most for gaps in steps):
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
        sides = lulls.take(place + np.outer([-1, 1], np.arange(1, _NEIGHBOURS + 1)), mode="wrap")
        closed[place] = lulls[place] > limit * max(sides.mean(1).max(), _CLOCK_TICK)
    return clock, lulls, closed


def warn_of_midnight(seconds: np.ndarray) -> None:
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


def _chance_of_none(busy: int, days: int, run: int | np.ndarray) -> np.ndarray:
    """The chance of `run` days with no sale, if `busy` of so many `days` had one.

    The rate is that of Laplace's rule of succession.
    """
    return np.power(1 - (busy + 1) / (days + 2), run)
