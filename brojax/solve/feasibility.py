"""Measuring the limits where a search has ended, and restoring them if one is broken."""

from collections.abc import Callable

import numpy as np

from brojax.base.arrays import Array, Bool, Int
from brojax.base.status import Doubt, Status
from brojax.estimation.errors import ROUNDING, critical_value
from brojax.search import candidates
from brojax.search.protocol import RUNNING, Progress
from brojax.search.race import REPLICATES, Standings
from brojax.solve.context import Context
from brojax.solve.driver import Driver
from brojax.solve.selection import race

_BROKEN = 5  # Standard errors past a bound. A limit that binds is past it half of the time.
_FAR_POINTS = 32  # Enough to meet several scales of each coordinate, in one race.
_RETREAT = 1, 1 / 4, 1 / 16, 1 / 64, 1 / 256  # Of the way back to the start, which may be feasible.

# Shares of the runs, as one in so many.
_MEASURING = 8  # Of the budget, for measuring the limits.
# Looking further for a point within the limits gets an eighth of the runs left, and at least a
# thirtieth of the budget.
_RESTORING, _LEAST_RESTORING = 8, 30


def within_limits(
    context: Context,
    driver: Driver,
    progress: Progress,
    descend: Callable[[Progress, Bool], Progress],
) -> Progress:
    """Search, and if that ends outside the limits, search once more from a point nearer to them.

    Args:
        descend: The search, given the progress and whether this is the second one.
    """
    xp = context.xp

    def attempt(state: tuple[Array, Progress, Bool]) -> tuple[Array, Progress, Bool]:
        number, start, _ = state
        end = descend(start, number > 0)
        status = xp.where(end.status == Status.INFEASIBLE, Status.OUT_OF_BUDGET, end.status)
        ended = (status == Status.CONVERGED) | (status == Status.OUT_OF_BUDGET)
        end = _measured(context, driver, end._replace(status=xp.where(ended, RUNNING, status)))
        broken = (end.limits[2] > 0).any()
        # Fall back on this search's start if that meets the limits, and the search did no better.
        retreat = (number > 0) & (start.limits[2] == 0).all() & end.running
        retreat &= broken | xp.all(end.x == start.x) & xp.isnan(end.error).all()
        fallback = start._replace(simulations=end.simulations, checked=end.checked)
        fallback = fallback.doubt(xp, np.True_, Doubt.RETREATED)
        fallback = fallback.end(xp, np.True_, Status.UNCONFIRMED)
        end = xp.choose(retreat, fallback, end.end(xp, ~broken, status))
        end = xp.when(end.running & (number == 0), lambda end: _restored(context, driver, end), end)
        return number + 1, end, end.running & (number == 0)

    first: tuple[Array, Progress, Bool] = xp.as_int(0), progress, np.True_
    _, end, _ = xp.loop(lambda state: state[2], attempt, first)
    end = end.end(xp, np.True_, Status.INFEASIBLE)
    # Neither errors nor prices mean anything at a decision that is only the nearest.
    unknown = np.nan * end.x
    nearest = end._replace(error=unknown, draws_error=unknown, prices=np.nan * end.prices, doubts=0)
    return xp.choose(end.status == Status.INFEASIBLE, nearest, end)


def _sparing(allowance: Int) -> Int:
    """Two thirds, so that a second attempt still has some of the runs kept for the limits."""
    return allowance * 2 // 3


def _measured(context: Context, driver: Driver, progress: Progress) -> Progress:
    """With the limits measured at x on fresh runs, if the solve is running."""
    xp, task, spent = context.xp, context.task, progress.simulations
    allowance = _sparing(xp.minimum(task.budget - spent, task.budget // _MEASURING))
    if task.open_ended:  # About as many runs as placed x, or a fraction of a second's worth.
        allowance = xp.minimum(allowance, xp.maximum(spent // 2, task.kernel.cheap // 4))
    alone = progress.x[None], 0 * progress.prices[None]
    progress, standings = race(context, driver, progress, *alone, 1, allowance * progress.running)
    return progress._replace(limits=_estimates(context, standings, 0, progress.tolerances))


def _restored(context: Context, driver: Driver, progress: Progress) -> Progress:
    """Race x against the start, points on the way back to it, and points far afield."""
    xp, task, region, x = context.xp, context.task, context.region, progress.x
    back = region.project(x + xp.outer(np.array(_RETREAT), context.start - x))
    far = candidates.scattered(region, context.sampler, task.start, _FAR_POINTS, afield=True)
    others = candidates.all_rounded(region, xp.concatenate([back, far]), context.start)
    points = xp.concatenate([x[None], others])
    least = xp.minimum(task.budget - progress.simulations, task.budget // _LEAST_RESTORING)
    allowance = xp.maximum(context.left(progress) // _RESTORING, _sparing(least))
    prices = xp.zeros((len(points), len(task.limits)))
    progress, standings = race(context, driver, progress, points, prices, len(points), allowance)
    # With no runs left to try the start, nothing shows that the limits cannot be met.
    untried = standings.rounds == 0
    progress = progress.doubt(xp, untried, Doubt.UNFINISHED).end(xp, untried, Status.OUT_OF_BUDGET)
    progress = progress.end(xp, standings.best == 0, Status.INFEASIBLE)
    moved = progress.move_to(xp, points[standings.best])._replace(
        error=np.nan * x,
        draws_error=np.nan * x,
        prices=prices[0],
        tolerances=prices[0],
        limits=_estimates(context, standings, standings.best, prices[0]),
    )
    return xp.choose(progress.running, moved, progress)


def _estimates(context: Context, standings: Standings, number: Int, tolerances: Array) -> Array:
    """One point's limits, as in `Progress.limits`."""
    xp, info, (values, deviations, _, replicates) = (
        context.xp,
        context.comparer.info,
        standings.scores,
    )
    over = xp.where(standings.rounds > 0, values[number, 1:], np.nan)
    error = xp.norm(deviations[number, 1:])
    rounding = ROUNDING * info.eps * xp.abs(over + info.bounds[1:])
    half_width = critical_value(xp, replicates, REPLICATES) * error + rounding
    allowed = xp.maximum(_BROKEN * xp.hypot(error, tolerances) + rounding, half_width)
    return xp.stack([over, half_width, xp.where(over > allowed, over, 0)])
