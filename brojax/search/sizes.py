"""How many runs each sample gets, and when a decision is accurate enough.

A step needs a gradient that stands clear of its noise. Far from the minimum a small sample gives
that, so a search starts small (`first_size`). Once its steps are within the sample's noise, it asks
for a larger one (`next_size`). Sizes grow geometrically, so that the early samples together cost
less than the last (Pasupathy, 2010). With no budget, growth stops at `tolerance`. A search holds
growth back while it has steps left to take, or is still choosing the widths of its differences.

`estimation/plan.py` then divides a sample's runs among scenarios and inner runs.
"""

import numpy as np

from brojax.base.arrays import Array, Backend, Bool, Float, Int
from brojax.estimation.measure import MeasureInfo

GROWTH = 6  # The most from one sample to the next. The last minimum is then still a good start.
LARGEST = 2**22  # Runs in a sample, so that Ctrl-C loses little. Larger budgets average several.
FEWEST = 2500  # Runs behind a converged decision. Fewer could miss an event of one in a thousand.
FEWEST_STEPS = 4  # A search that cannot pay for so many measurements does not begin.

_FIRST = 256  # Runs. A larger first sample would only slow the steps from afar.
_IN_TAIL = 16  # The fewest runs that it must have in the risk's tail, which can make it larger.
_NOISE_SHOWN = 16  # Fewer runs than this hardly show their own noise.
_STAIRCASE = 64  # Fewer runs of a cost with jumps are a staircase, with minima of its own.
_STAIRCASE_STEPS = 16  # Even so, the budget must pay for this many steps.

_TOLERANCE = 5e-4  # A relative error that leaves three digits right.
_MOST_CHEAP = 2**19  # The most runs that count as cheap, however short each is.
_MARGIN = 1.25  # On a predicted variance, so that one more sample is seldom needed.
_EARLIER = 0.3  # The share of a budget that is set aside for the samples before the last.
_STRETCH = 0.25  # Growth may pass its limit by this share of a stage, to save a whole one.


def first_size(xp: Backend, info: MeasureInfo, left: Array, dimension: int) -> Array:
    """Small enough for the many steps from afar, and large enough to show its own noise."""
    steps = 40 + 8 * dimension  # What BFGS needs in a narrow valley. They come before the noise.
    affordable = left / (128 + 16 * dimension)  # So those steps take a third to a half of the runs.
    runs = xp.minimum(affordable, xp.maximum(_FIRST, _IN_TAIL / info.share))
    if info.differences:
        least = xp.minimum(_STAIRCASE, left / _STAIRCASE_STEPS)
    else:
        least = xp.minimum(_NOISE_SHOWN, left / steps)
    return xp.maximum(runs, xp.maximum(least, info.least))


def next_size(
    xp: Backend, size: Float, left: Int, uses: Float, factor: Float | None = None
) -> Array:
    """The runs of the next sample, if each will be measured `uses` times.

    Under a budget the sizes grow geometrically towards a last sample that takes most of it.
    Without one, they grow by `factor`.
    """
    size, last = xp.real(size), xp.real(left) / uses
    if factor is None:
        stages = xp.ceil(xp.log(xp.maximum(last / size, 1)) / np.log(GROWTH) - _STRETCH)
        ratio = ((1 - _EARLIER) * last / size) ** (1 / xp.maximum(stages, 1))
        wanted = xp.where(stages > 1, size * ratio, last)
    else:
        wanted = size * factor
    return xp.minimum(xp.minimum(wanted, last), LARGEST)


def growth(xp: Backend, error: Float, spent: Float, cost: Float, cheap: int) -> Array:
    """The least factor on a sample of this cost that would bring the error within tolerance."""
    factors = np.arange(2, GROWTH + 0.5, 0.5)
    enough = error * np.sqrt(_MARGIN / factors) <= tolerance(spent + factors * cost, cheap)
    return xp.where(enough, factors, GROWTH).min()


def tolerance(spent: Float, cheap: int) -> Float:
    """The relative error to reach. It grows with the runs spent, once they are no longer cheap."""
    return _TOLERANCE * (1 + spent / min(cheap, _MOST_CHEAP))


def relative_error(xp: Backend, x: Array, error: Array, scatter: Array) -> Array:
    """Its root mean square over coordinates. Near zero, the scale is the scatter over θ."""
    relative = xp.where(error > 0, error / xp.maximum(xp.abs(x), scatter), 0)
    return xp.sqrt(xp.ratio(xp.sum(relative**2), xp.sum(error > 0)))


def uses(dimension: int) -> float:
    """About how often BFGS measures a sample, starting from the minimum of the one before.

    It needs a step and its check, and a few more as the coordinates grow.
    """
    return 2 + 1.5 * float(np.log2(dimension))


def last_step(xp: Backend, size: Int, left: Int, dimension: int) -> Array:
    """The length, in standard errors, of a step that ends a stage.

    It is one where the stage takes an eighth of the runs left, and down to a tenth where it is
    cheaper, since finishing a cheap sample well saves steps on the next.
    """
    return xp.clip(8 * uses(dimension) * size / xp.maximum(left, 1), 0.1, 1)


def probe_size(xp: Backend, size: Int, left: Array, free: Int, first: Bool) -> Array:
    """The runs for each probe of the curvature, of which there are two for each free coordinate.

    Probes must not starve the search, so they get an eighth of what is left. The first ones get a
    quarter, since there is no error without them. They also get a last remainder that is too
    small for a sample.
    """
    spare = xp.where(left < size, left, left / xp.where(first, 4, 8))
    return xp.minimum(spare / (2 * free + 1), size)
