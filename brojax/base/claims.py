"""What a title or a verdict may claim: a gain or a loss only if its 95% interval excludes zero."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from brojax.solve.results import Estimate


def clear_change(
    scores: "Sequence[Estimate]", steps: "Sequence[Estimate | None]", first: int, last: int
) -> float:
    """The score of row `last` less that of an earlier row `first`, or 0 if that could be noise.

    Half-widths are added, which is safe however the errors are correlated.

    Args:
        steps: Each row's change from the row before, if it was estimated on shared samples. Those
            intervals are often much narrower than the scores' own.
    """
    reach = _reach(scores[first]) + _reach(scores[last])
    between = [step for step in steps[first + 1 : last + 1] if step is not None]
    if len(between) == last - first:
        reach = min(reach, sum(map(_reach, between)))
    change = float(scores[last].value - scores[first].value)
    return change if abs(change) > reach else 0.0


def _reach(estimate: "Estimate") -> float:
    return float(estimate.high - estimate.low) / 2
