"""When a decision is accurate enough, and how large the next sample should be."""

from typing import Any

import numpy as np

from brojax.base.arrays import Array, Backend
from brojax.estimation.measure import MeasureInfo

GROWTH = 6  # A sample has at most about this many times the runs of the one before.
LARGEST = 2**22  # Runs in a sample, so that Ctrl-C loses little. Larger budgets average several.
FEWEST = 2500  # A smaller sample could miss an event of one run in a thousand.
_FIRST = 256  # Runs. A larger first sample would only slow the steps from afar.
_IN_TAIL = 16  # Unless it needs more to have so many in the risk's tail.
_STAIRCASE = 64  # Fewer runs of a cost with jumps are a staircase, with minima of its own.
_TOLERANCE = 5e-4  # A relative error that leaves three digits right.
_PATIENCE = 2**19  # The most runs that count as cheap, however short each is.


def first_size(xp: Backend, terms: MeasureInfo, left: Array, dimension: int) -> Array:
    """Small enough for the many steps from afar, and large enough to show its own noise."""
    ample = xp.maximum(_FIRST, _IN_TAIL / terms.share)
    runs = xp.minimum(left / (128 + 16 * dimension), ample)
    steps = 40 + 8 * dimension  # What BFGS needs in a narrow valley. They come before the noise.
    least = xp.minimum(_STAIRCASE, left / 16) if terms.differences else xp.minimum(16, left / steps)
    return xp.maximum(runs, xp.maximum(least, terms.least))


def uses(dimension: int) -> float:
    """About how often BFGS needs a sample, from the least point of one several times smaller."""
    return 2 + 1.5 * float(np.log2(dimension))


def patience(xp: Backend, size: Any, left: Any, dimension: int) -> Array:
    """The step, in standard errors, that ends a stage. Where steps cost little, it is shorter."""
    return xp.clip(8 * uses(dimension) * size / xp.maximum(left, 1), 0.1, 1)


def probe_size(xp: Backend, size: Any, left: Array, free: Any, first: Any) -> Array:
    """The runs for each probe. They get an eighth of what is left, and the first ones a quarter.

    What is too little for another sample of this size is theirs too.
    """
    spare = xp.where(left < size, left, left / xp.where(first, 4, 8))
    return xp.minimum(spare / (2 * free + 1), size)


def relative_error(xp: Backend, x: Array, error: Array, scatter: Array) -> Array:
    """Its root mean square over coordinates. Near zero, the scale is the scatter over θ."""
    relative = xp.where(error > 0, error / xp.maximum(xp.abs(x), scatter), 0)
    return xp.sqrt(xp.ratio(xp.sum(relative**2), xp.sum(error > 0)))


def tolerance(spent: Any, cheap: int) -> Array:
    """The relative error to reach. It grows with the runs spent, once they are no longer cheap."""
    return _TOLERANCE * (1 + spent / min(cheap, _PATIENCE))


def growth(xp: Backend, error: Any, spent: Any, cost: Any, cheap: int) -> Array:
    """The least factor on a sample of this cost that would bring the error within tolerance."""
    factors = np.linspace(2, GROWTH, 9)
    enough = error * np.sqrt(1.25 / factors) <= tolerance(spent + factors * cost, cheap)
    return xp.where(enough, factors, GROWTH).min()


def next_size(xp: Backend, size: Any, left: Any, uses: Any, factor: Any = None) -> Array:
    """The runs of the next sample, if each will be measured `uses` times.

    Under a budget the sizes grow geometrically towards a last sample that takes most of it.
    Without one, they grow by `factor`.
    """
    size, last = xp.real(size), xp.real(left) / uses
    stages = xp.ceil(xp.log(xp.maximum(last / size, 1)) / np.log(GROWTH) - 0.25)
    wanted = xp.where(stages > 1, size * (0.7 * last / size) ** (1 / xp.maximum(stages, 1)), last)
    return xp.minimum(xp.minimum(wanted if factor is None else size * factor, last), LARGEST)
