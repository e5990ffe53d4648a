"""What the built-in problems share."""

import dataclasses
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from brojax.problems.problem import Problem
from brojax.records.patterns import LEVEL
from brojax.records.record import Record

if TYPE_CHECKING:
    from brojax.tables import Table

# Posterior draws. A problem that is solved among many chooses its few scenarios from fewer.
DRAWS, FEW_DRAWS = 50_000, 2048


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class BuiltIn(Problem):
    """A problem made from a `Record`, whose simulator is known to suit many solves at once.

    Attributes:
        check: The patterns in the record that would change the decision, given each test's level.
        runs: How many runs give one θ's expected cost well enough to rank it.
        smooth: Whether a small fixed sample has a gradient to follow.
        gain: The word for profit.
        shows_mean: Whether the command also shows the decision of least expected cost. The cost
            must then be linear in θ.
    """

    record: Record
    check: Callable[[float], list[str]]
    runs: int = 1
    smooth: bool = True
    gain: str = "profit"
    shows_mean: bool = False


def draws_for(record: Record) -> int:
    """How many posterior draws a problem makes from this record."""
    return FEW_DRAWS if record.brief else DRAWS


def later_errors(learned: np.ndarray, left: np.ndarray, further: int, seen: int) -> np.ndarray:
    """Draws of a mean's error after `further` observations, on top of those `seen`.

    Args:
        learned, left: Independent draws of today's error. The first stand for the part that the
            further data would settle, and the second for the part that they would leave.
    """
    return (further**0.5 * learned + seen**0.5 * left) / (further + seen) ** 0.5


def from_data(
    data: "Table | Record | None",
    example: Record,
    read: Callable[["Table"], Record],
    make: Callable[[Record], BuiltIn],
) -> BuiltIn:
    """The problem for a table, a `Record`, or the example if there are no data.

    Patterns in a table are logged as warnings. Whoever gives a record calls `check` for those.
    """
    if data is None or isinstance(data, Record):
        return make(example if data is None else data)
    problem = make(read(data))
    log = logging.getLogger("brojax.tables")
    log.info(problem.record.reading)
    for message in problem.check(LEVEL):
        log.warning(message)
    return problem
