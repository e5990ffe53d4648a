"""Which searches a task gets, and in what order.

1. Screening (`derivative_free`): if `is_screened`, the best of many points become the starts.
2. One of these (`selection`), if any applies:
   - In a small set of integers, all options race. Step 3 is then skipped.
   - If `is_modelled`, a fitted model searches without gradients.
   - With several starts or with integers, each start gets a rough search, and the ends race.
3. With integers, the best decision races its neighbours (`selection`).
4. A full search of the continuous coordinates (`search.retrospective`).
5. With limits, they are measured. If one is broken, all this is done once more (`feasibility`).

Most tasks take only step 4. Screening, options and the fitted model do not work under `jit`. An
optimizer, a schedule or a custom search replaces all the steps.
"""

import functools

import numpy as np

from brojax.base.arrays import Bool, Int
from brojax.base.status import Doubt, Status
from brojax.estimation import seeds
from brojax.estimation.measure import Measure
from brojax.estimation.plain import IndependentMeasure
from brojax.search import candidates, optimizer, retrospective
from brojax.search.custom import Supervised
from brojax.search.optimizer import AveragedOptimizer
from brojax.search.protocol import RUNNING, Progress
from brojax.search.retrospective import Retrospective
from brojax.search.schedule import ScheduledOptimizer
from brojax.simulation.estimators import Differences
from brojax.solve import selection
from brojax.solve.context import MEASUREMENTS, Context
from brojax.solve.derivative_free import Starts
from brojax.solve.driver import Check, Driver
from brojax.solve.feasibility import within_limits
from brojax.solve.selection import Candidate
from brojax.solve.task import SMALL_BUDGET

_POLISHING = 6  # Neighbours race after a fitted model if the runs would pay for so many such races.
_MODEL_RUNS = 4 * selection.ROUGH_RUNS  # With no budget. A model needs more runs than a gradient.


def begin(context: Context, spent: Int) -> Progress:
    """Before the first step, with so many simulations already accounted for."""
    task = context.task
    steps = retrospective.MOST_STEPS if task.automatic else optimizer.MOST_STEPS
    steps = task.schedule.steps if task.schedule else steps
    return Progress.start(context.xp, context.start, len(task.limits), steps, spent)


def solve(
    context: Context, driver: Driver, progress: Progress, check: Check | None = None
) -> Progress:
    """The progress at the end. `check` is applied once, when the search is near its answer."""
    if not context.task.automatic:
        return _as_asked(context, driver, progress, check)
    descend = functools.partial(_descend, context, driver, check)
    if context.task.limits:
        return within_limits(context, driver, progress, descend)
    return descend(progress, np.False_)


def _as_asked(
    context: Context, driver: Driver, progress: Progress, check: Check | None
) -> Progress:
    """With the caller's own optimizer, schedule or search."""
    task, region, kernel = context.task, context.region, context.task.kernel
    measure: Measure | IndependentMeasure
    search: Supervised | AveragedOptimizer | ScheduledOptimizer
    if task.optimizer is not None and task.schedule is not None:
        shared, differences = bool(task.shared_noise), isinstance(kernel.estimator, Differences)
        measure = IndependentMeasure(kernel, task.posterior, task.risk, task.schedule.sizes, shared)
        search = ScheduledOptimizer(region, task.optimizer, measure.costs, differences)
    elif task.optimizer is not None:
        measure = context.measure
        search = AveragedOptimizer(region, measure.info, task.open_ended, task.optimizer)
    else:
        assert task.search is not None
        measure = context.measure
        search = Supervised(region, measure.info, task.search(region))
    carry = search.init(progress, task.budget), measure.init(0)
    return driver.run(search, measure, carry, check=check)


def _descend(
    context: Context, driver: Driver, check: Check | None, progress: Progress, again: Bool
) -> Progress:
    """From the starts, or `again` from `progress.x` alone, after a search that broke a limit."""
    xp, task, region, measure = context.xp, context.task, context.region, context.measure
    progress, cut_short = _approach(context, driver, progress, again)
    if context.all_integer or (context.modelled and not progress.running):
        end = progress.end(xp, np.True_, Status.CONVERGED)
    else:
        search = Retrospective(region.holding_integers(progress.x), measure.info, task.open_ended)
        state = search.init(progress, progress.simulations + context.left(progress))
        carry = state, measure.init(seeds.NEXT_SEARCH * (context.raced + again))
        end = driver.run(search, measure, carry, check=check)
        end = end._replace(error=xp.where(region.integer, progress.error, end.error))
    unsure = cut_short & (end.status == Status.CONVERGED)
    return end._replace(status=xp.where(unsure, Status.OUT_OF_BUDGET, end.status))


def _approach(
    context: Context, driver: Driver, progress: Progress, again: Bool
) -> tuple[Progress, Bool]:
    """The steps before the final search, and whether the budget cut a choice of integers short."""
    xp, task = context.xp, context.task
    if (options := selection.other_options(context, progress)) is not None:
        return selection.best_option(context, driver, progress, options)

    count: Int
    if context.screened and not again:
        progress, starts = _screened(context, driver, progress)
        count = len(starts.points)
    else:
        points = candidates.starts(context.region, context.sampler, task.start, task.starts, False)
        starts = Starts(xp.where(again, progress.x, points))
        count = xp.where(again, 1, task.starts)

    if context.modelled:
        starts = starts._replace(points=starts.points[:count])
        progress = _modelled(context, driver, progress, starts)
        if not progress.running:
            return progress, np.False_
        best = Candidate.at(progress, progress.error)
    elif context.screened and not context.any_integer and len(starts.points) == 1:
        return progress.move_to(xp, starts.points[0]), np.False_
    elif context.raced:
        progress, best = selection.best_start(context, driver, progress, starts.points, count)
    if context.any_integer:
        return selection.best_neighbour(context, driver, progress, best)
    return progress, np.False_


def _screened(context: Context, driver: Driver, progress: Progress) -> tuple[Progress, Starts]:
    """As many of the best points as half of the runs can search from."""
    left = int(context.left(progress))
    progress, starts = context.derivative_free.screen(driver, progress, left)
    if context.modelled:  # That search chooses how many starts it can afford.
        return progress, starts
    each = MEASUREMENTS * context.measure.info.least * context.task.kernel.cost
    affordable = max(int(context.left(progress)) // (2 * each), 1)
    return progress, starts._replace(points=starts.points[:affordable])


def _modelled(context: Context, driver: Driver, progress: Progress, starts: Starts) -> Progress:
    """Search by interpolation. It leaves the solve running if neighbours are still to race."""
    task, left, polished = context.task, int(context.left(progress)), False
    if context.any_integer:
        neighbours = candidates.neighbour_count(context.region, bool(task.limits))
        polished = _POLISHING * neighbours * selection.neighbour_cost(context) <= left
    goes_on = polished or (task.budget > SMALL_BUDGET and not context.all_integer)
    # The neighbours then get a third of the runs, and so does a final search if there is one.
    allowance = left * (2 if context.all_integer else 1) // 3 if goes_on else left
    if task.open_ended:
        allowance = min(allowance, _MODEL_RUNS)
    progress = context.derivative_free.search(driver, progress, starts, allowance, polished)
    if context.all_integer:
        progress = progress._replace(draws_error=0 * progress.x)
    if goes_on and progress.status in (Status.CONVERGED, Status.OUT_OF_BUDGET):
        return progress._replace(status=RUNNING, doubts=progress.doubts & ~Doubt.UNFINISHED)
    return progress
