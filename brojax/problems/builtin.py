"""What the built-in problems share."""

import dataclasses
import logging
from collections.abc import Callable
from typing import Any

from brojax.problems.problem import Problem
from brojax.records.patterns import LEVEL
from brojax.records.record import Record
from brojax.solve.batch import POOL

DRAWS = 50_000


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
    """The number of posterior draws."""
    return POOL if record.brief else DRAWS


def later_errors(learned: Any, left: Any, further: int, seen: int) -> Any:
    """A mean's error splits into what further data would settle, and what they would leave."""
    return (further**0.5 * learned + seen**0.5 * left) / (further + seen) ** 0.5


def from_source(
    source: Any, example: Record, read: Callable[[Any], Record], make: Callable[[Record], BuiltIn]
) -> BuiltIn:
    """From nothing, a `Record` or a table. Whoever gives a record also asks for its checks."""
    if source is None or isinstance(source, Record):
        return make(example if source is None else source)
    log, problem = logging.getLogger("brojax.tables"), make(read(source))
    log.info(problem.record.reading)
    for message in problem.check(LEVEL):
        log.warning(message)
    return problem
