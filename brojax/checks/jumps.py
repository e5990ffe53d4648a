"""Hunting for a jump that is built from continuous operations, such as a ratio or a steep ramp.

Each trial is one run along a segment through the decision. In each round the trials whose cost
changes least as its slopes say are cut in two, and half of them are dropped. A kink or a curve
fades as its segment shrinks, and a jump does not, so there is no significance level to choose.
"""

from typing import Any

import numpy as np

from brojax import trees
from brojax.arrays import Array
from brojax.posterior import Posterior
from brojax.rewrites.spread import Place
from brojax.sampling.scenarios import Source
from brojax.simulation.kernel import Kernel, Lanes
from brojax.solver.step import Region

_ROUNDS = 12
_IMMATERIAL = 0.01  # A jump below this share of a typical trial's change is let pass.


def affordable_trials(budget: int, dimension: int) -> int:
    """Enough to take a thirty-second of the budget, or zero if even the fewest are too dear."""
    trials = min(max(budget // 128, 8), max(2**18 // dimension, 64), 2048)
    return trials if cost(trials) <= budget // 4 else 0


def cost(trials: int) -> int:
    """The simulations that a hunt makes."""
    return 2 * trials + sum(max(trials >> turn, 1) for turn in range(_ROUNDS)) if trials else 0


def found(
    kernel: Kernel, posterior: Posterior, region: Region, start: Array, now: Array, trials: int
) -> Any:
    """Whether the cost jumps within a quarter of the current decision."""
    xp, source = kernel.xp, Source(kernel, posterior)
    number, thetas = xp.arange(trials), source.independent(2**31 - 2**16, trials, trials)
    # A coordinate that has always been zero has no scale, so its trials range over many.
    blind = 10 ** (6 * source.uniform(number, 1)[:, None] - 2)
    size = xp.where(now != 0, xp.abs(now), xp.where(start != 0, xp.abs(start), blind)) / 4
    step = size * xp.sign(source.uniform(number[:, None], xp.arange(now.size)) - 0.5)

    def measure(points: Array, which: Array, count: Any) -> Array:
        """A row of the point, the cost and the gradient, for each of the first `count`."""

        def lanes(lane: Array) -> Lanes:
            place = Place(0, 0, 1, which[lane], trials)
            return Lanes(lane, points[lane], trees.take(thetas, which[lane]), place)

        points = xp.real(points.astype(kernel.dtype))
        return xp.concatenate([points, kernel.sums(trials, count, 2**31 - 3, lanes)], 1)

    def changes(low: Array, high: Array) -> tuple[Array, Array]:
        """The cost's, and what the slope at each end would make it."""
        move = (high - low)[:, : now.size]
        slopes = [xp.sum(end[:, now.size + 1 :] * move, 1) for end in (low, high)]
        return (high - low)[:, now.size], xp.stack(slopes)

    def surprise(low: Array, high: Array) -> Array:
        change, slopes = changes(low, high)
        return xp.nan_to_num(xp.abs(change - slopes.mean(0)), posinf=0)

    def halve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, which, low, high = state
        count, alive = xp.maximum(trials >> turn, 1), number < xp.maximum(2 * trials >> turn, 1)
        order = xp.argsort(xp.where(alive, -surprise(low, high), np.inf))
        which, low, high = which[order], low[order], high[order]
        middle = measure((low + high)[:, : now.size] / 2, which, count)
        left = (surprise(low, middle) > surprise(middle, high))[:, None]
        return turn + 1, which, xp.where(left, low, middle), xp.where(left, middle, high)

    low, high = (measure(region.project(now + side * step), number, trials) for side in (-1, 1))
    change, slopes = changes(low, high)
    typical = xp.nan_to_num(xp.abs(change) + xp.abs(slopes).min(0), posinf=0).mean()
    _, _, low, high = xp.loop(lambda s: s[0] < _ROUNDS, halve, (0, number, low, high))
    change, slopes = changes(low[:1], high[:1])
    unexplained = xp.abs(change - xp.clip(change, slopes.min(), slopes.max()))[0]
    rounding = 16 * float(np.finfo(kernel.dtype).eps) * xp.abs(low[0, now.size])
    return unexplained > _IMMATERIAL * typical + rounding
