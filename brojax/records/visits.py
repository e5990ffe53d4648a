"""The gaps between arrivals, without closed hours and without the breaks between visits.

A visit is a stretch of time in which someone watched the queue.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from brojax.base.text import counted
from brojax.records.calendar import CHANCE, closures
from brojax.tables.messages import log
from brojax.tables.moments import DAY

_SIDE = 9  # The gaps on each side of one, which show the pace there to within a third.
_SHORTEST_BREAK = 900  # Seconds. Nobody leaves and comes back in under a quarter of an hour.
_LONG_LULL = 1800  # Seconds. A shorter lull is common in bursty arrivals.
_RUN = 5  # Rows enough to tell a clock that starts again from a row that was entered late.
# Thresholds of a gap's `surprise`, which is 1 at the limit of chance.
_LIKELY_BREAK = 1.5  # Real arrivals are burstier than chance, so a break must pass it this far.
CERTAIN_BREAK = 5  # This fits no long tail either.
_APART = 3  # A break stands this many times above the other gaps, as the end of a tail does not.


def gaps_of(times: np.ndarray, scale: float) -> tuple[np.ndarray, list[str]]:
    """The gap before each sorted arrival, NaN where it is unknown, and what was left out.

    Args:
        scale: The seconds in a unit of time, or NaN if that is unknown.
    """
    watched, notes = _while_open(times) if scale == 1 else (times, [])
    gaps, elapsed = np.diff(watched), np.diff(times)
    closed = gaps < elapsed - _SHORTEST_BREAK  # The gaps that span closed hours.
    surprises = surprise(gaps, closed)
    outstanding = max(_LIKELY_BREAK, _APART * surprises[surprises <= _LIKELY_BREAK].max(initial=0))
    # A night is a likely place for a break, and a short gap or one with no unit is not.
    is_long = elapsed * scale >= _LONG_LULL
    thresholds = np.select([closed, is_long], [_LIKELY_BREAK, outstanding], CERTAIN_BREAK)
    too_short = elapsed * scale < _SHORTEST_BREAK
    breaks = (surprises > thresholds) & ~too_short
    if breaks.any():
        if (uncertain := elapsed[breaks & ~closed & (surprises <= CERTAIN_BREAK)]).size:
            log.warning(
                f"Nobody came for {uncertain.min() * scale / 60:.0f} minutes, which is taken for "
                "the time between two visits and left out. If it was a lull, add a column of the "
                "gaps between arrivals, and name it with --gap."
            )
        # The visits keep no common hours, so each one's own ends say when it was.
        breaks |= closed
        gaps = np.where(breaks, np.nan, elapsed)
        notes = [f"left out: the time between {counted(int(breaks.sum()) + 1, 'visit')}"]
    # The first arrival has a gap only if the clock seems to have started just before it.
    first = watched[0] if 0 < watched[0] <= gaps[~breaks].max(initial=0) else np.nan
    return np.append(first, gaps), notes


def surprise(gaps: np.ndarray, closed: np.ndarray | None = None) -> np.ndarray:
    """Each gap, over the longest that chance allows at the pace on its slower side.

    Among n even arrivals, the longest gap passes log(100 n) mean ones once in a hundred. In bursts
    a gamma's tail is longer by the relative variance. Its square allows for a lognormal's too.

    Args:
        closed: The gaps that span closed hours, which show nothing of the pace.
    """
    seen = np.ones(len(gaps), bool) if closed is None else ~closed
    if seen.sum() <= _SIDE or not gaps[seen].any():
        return np.zeros(len(gaps))
    windows = sliding_window_view(np.pad(gaps[seen], _SIDE, "wrap"), _SIDE)
    paces = (windows.sum(1) - windows.max(1)) / (_SIDE - 1)  # The longest may be another break.
    after = seen.cumsum()
    pace = np.maximum(paces[after - seen], paces[after + _SIDE])
    # A pace may be quick by luck, or zero on a coarse clock.
    lengths = gaps / np.maximum(pace, max(np.median(pace), np.quantile(gaps[gaps > 0], 0.25)))
    # The limit is log(100 n), and a little more where few gaps show the pace.
    limit = seen.sum() * np.expm1(np.log(len(gaps) / CHANCE) / seen.sum())
    usual = lengths[seen & (lengths <= _LIKELY_BREAK * limit)]
    spread = max(1, usual.var() / (usual.mean() or 1) ** 2)
    return lengths / (limit * spread**2)


def restarts(times: np.ndarray) -> np.ndarray:
    """The rows at which a clock goes back and stays back, in a file that is otherwise in order."""
    back = np.diff(times, prepend=times[0]) < 0
    if len(times) < 2 * _RUN or back.sum() > len(times) / _RUN:
        return np.zeros(len(times), bool)
    windows = sliding_window_view(np.pad(times, _RUN, "edge"), _RUN)
    before, after = np.median(windows[: len(times)], 1), windows[_RUN:-1].max(1)
    return back & (after < before)


def _while_open(times: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Sorted times, on a clock that stops for the hours and days in which nobody ever came."""
    clock, lulls, closed = closures(times)
    opening = clock[(lulls.argmax() + 1) % len(clock)]
    day, time_open = np.divmod(times - opening, DAY)
    nights = np.cumsum(np.diff(day, prepend=day[0]) > 0)
    if not nights[-1] or not closed.any():
        return times, []
    starts = (clock[closed] - opening) % DAY
    cuts = lulls[closed] - np.median(np.diff(times))  # Each closure shrinks to a usual gap.
    cut_today = (time_open[:, None] > starts + lulls[closed] / 2) @ cuts
    note = f"left out: the closed hours of {counted(int(nights[-1]) + 1, 'day')}"
    return times - DAY * (day - nights) - nights * cuts.sum() - cut_today, [note]
