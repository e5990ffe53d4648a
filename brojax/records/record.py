"""The observations that a built-in problem learns from."""

import dataclasses
from typing import Self

import numpy as np

WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"
DECIMALS = 9  # Sums are rounded to these, so that 0.1 + 0.2 equals a 0.3 in the file.


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """A row of `values` for each day, period or customer, oldest first.

    Attributes:
        names: What the columns of `values` hold.
        days: When each row was, in days since 1970, if that is known.
        reading: How the file was read, in one line.
        unit: The values' unit in the singular, such as "minute", if the file shows it.
        period: What a row of demand covers, such as "day" or "week".
        prices: Each row's unit cost and price, if the file gives either.
        part: Whether it is one of a file's many groups or windows, which share a compilation.
        brief: Whether those are so many that each has time for few posterior draws.
    """

    values: np.ndarray
    names: tuple[str, ...]
    days: np.ndarray | None = None
    reading: str = ""
    unit: str = ""
    period: str = "day"
    prices: np.ndarray | None = None
    part: bool = False
    brief: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        days = None if self.days is None else self.days[rows]
        prices = None if self.prices is None else self.prices[rows]
        return dataclasses.replace(
            self, values=self.values[rows], days=days, prices=prices, part=True, brief=True
        )


def weekday(days: np.ndarray) -> np.ndarray:
    """The index in `WEEKDAYS` of each day since 1 January 1970, which was a Thursday."""
    return (np.floor(days).astype(int) + 3) % 7


def is_whole(values: np.ndarray) -> bool:
    """Whether all the values are whole numbers."""
    return bool((values == np.floor(values)).all())
