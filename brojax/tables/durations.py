"""What cells say as lengths of time, such as 1:30, 0:01:30 and 1m 30s."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brojax.tables.cells import MAX_MATCHED, fold
from brojax.tables.moments import DAY

UNITS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0}  # The seconds in each.
_UNIT_BY_INITIAL = {name[0]: seconds for name, seconds in UNITS.items()}
_WITH_COLONS = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?")
_WITH_UNIT = (  # One piece of "1 h 30 min".
    r"(\d+(?:[.,]\d{1,2})?) ?(?:(h)(?:ou)?r?s?|(m)(?:in(?:ute)?s?)?|(s)(?:ec(?:ond)?s?)?)\.? ?"
)


class Durations(NamedTuple):
    """Cells as lengths of time.

    Attributes:
        seconds: NaN where a cell is no length of time.
        ambiguous: Which cells are like 1:30. That is read as m:ss, but could be h:mm.
    """

    seconds: np.ndarray
    ambiguous: np.ndarray

    def take(self, rows: np.ndarray) -> "Durations":
        return Durations(self.seconds[rows], self.ambiguous[rows])


def read_durations(texts: Sequence[str]) -> Durations:
    """Read each text as a length of time."""
    seconds, ambiguous = np.array(list(map(_duration, texts)), float).T
    return Durations(seconds, ambiguous > 0)


def _duration(cell: str) -> tuple[float, bool]:
    text = fold(cell)[:MAX_MATCHED]
    if match := _WITH_COLONS.fullmatch(text):
        days, first, second, third, fraction = match.groups("")
        seconds = 60 * float(first) + float(second)
        if third or days:  # The first two were hours and minutes.
            seconds = 60 * seconds + float(third or 0)
        subsecond = float("0" + fraction.replace(",", "."))
        return DAY * float(days or 0) + seconds + subsecond, not (third or days or fraction)
    if re.fullmatch(f"(?:{_WITH_UNIT})+", text):
        pieces = [
            float(number.replace(",", ".")) * _UNIT_BY_INITIAL["".join(initials)]
            for number, *initials in re.findall(_WITH_UNIT, text)
        ]
        return sum(pieces), False
    return np.nan, False
