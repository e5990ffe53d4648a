"""The observations that a built-in problem learns from."""

import dataclasses
from typing import Any, Self

import numpy as np

WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """A row of `values` for each day, period or customer, oldest first.

    Attributes:
        names: Of the columns.
        days: When each row was, in days since 1970, if that is known.
        reading: How the file was read, in one line.
        unit: Of the values, in the singular, if the file shows it.
        period: What a row of demand covers.
        prices: Each row's unit cost and price, if the file gives either.
        part: Whether it is one of many from a file, which are to share a compilation.
        brief: Whether they are so many that each has time for few posterior draws.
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

    def __getitem__(self, rows: Any) -> Self:
        days, prices = (None if own is None else own[rows] for own in (self.days, self.prices))
        return dataclasses.replace(
            self, values=self.values[rows], days=days, prices=prices, part=True, brief=True
        )


def weekday(days: np.ndarray) -> np.ndarray:
    """Places in `WEEKDAYS`."""
    return (np.floor(days).astype(int) + 3) % 7


def is_whole(values: np.ndarray) -> bool:
    """Whether none has a fraction."""
    return bool((values == np.floor(values)).all())
