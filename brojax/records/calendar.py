"""Which days without a row count as days without a sale."""

from typing import NamedTuple

import numpy as np

from brojax.records.record import WEEKDAYS, weekday
from brojax.tables import DataError
from brojax.text import counted

POLICIES = "zero", "closed", "skip"
_CHANCE = 0.01  # An absence less likely than this, at the usual rate of sales, has a cause.
_MONTH = 31


class Calendar(NamedTuple):
    """The days of a whole file.

    Attributes:
        open: Those that have rows.
        policy: One of `POLICIES`, or None to leave out only absences that chance cannot explain.
    """

    open: np.ndarray
    policy: str | None

    def days(self, own: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The days that count for a group with rows on the days `own`, and why, in words."""
        every, notes = np.arange(self.open[0], self.open[-1] + 1), []
        kept = {"skip": own, "closed": self.open}.get(self.policy or "", every)
        if self.policy is None:
            self._refuse_long_break()
            if shut := self._shut(every):
                kept = every[~np.isin(weekday(every), shut)]
                notes.append(f"closed on {' and '.join(WEEKDAYS[day] + 's' for day in shut)}")
            before = int(np.sum(kept < own[0]))
            if _absence(len(own), len(kept) - before, before) < _CHANCE:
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

    def _shut(self, every: np.ndarray) -> list[int]:
        passed, traded = (np.bincount(weekday(days), minlength=7) for days in (every, self.open))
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


def _absence(busy: int, days: int, run: int | np.ndarray) -> np.ndarray:
    """The chance of `run` days with no sale, by Laplace's rule of succession."""
    return np.power(1 - (busy + 1) / (days + 2), run)
