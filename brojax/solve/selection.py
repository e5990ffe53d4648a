"""Choosing among decisions by races: several starts, an integer's neighbours, or all options."""

from typing import NamedTuple

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Backend, Bool, Float, Int
from brojax.base.status import Doubt, Status
from brojax.estimation import seeds
from brojax.estimation.errors import UNMISTAKABLE
from brojax.search import candidates, retrospective
from brojax.search.protocol import Progress
from brojax.search.race import Race, Standings, Until
from brojax.search.retrospective import ROUGH, Retrospective
from brojax.solve.context import RACED, Context
from brojax.solve.driver import Driver

ROUGH_RUNS = 2**19  # With no budget, the most for a rough search: about a second's worth.
_RACE_SECONDS = 4  # And for a race, in multiples of the runs that count as cheap.
_OPTIONS, _MIXED_OPTIONS = 256, 32  # The most to try in full: alone, and if each needs a search.
_LOOKS, _MIXED_LOOKS = 16, 128  # Smallest samples that a fair trial of a neighbour takes.
_FINALISTS = 8  # A race of fewer options is not worth keeping a quarter of the runs for.

# Shares of the runs left, as one in so many. The rest stay for the final search.
_FOR_STARTS, _FOR_NEIGHBOURS = 2, 4  # For their rough searches, and a race of mixed neighbours.
_FOR_RANKING = 8  # For the race of the starts' ends.


class Candidate(NamedTuple):
    """A decision, and what its rough search found. Several have a leading axis."""

    x: Array
    relaxed: Array  # Before its integers were rounded.
    error: Array
    prices: Array
    tail_draws: Float

    @classmethod
    def at(cls, progress: Progress, error: Array) -> "Candidate":
        """The solve's present decision."""
        return cls(progress.x, progress.x, error, progress.prices, 0)


def race(
    context: Context,
    driver: Driver,
    progress: Progress,
    points: Array,
    prices: Array,
    count: Int,
    allowance: Int,
    until: Until = Until.DECIDED,
) -> tuple[Progress, Standings]:
    """Run a `Race` of as many of the first `count` points as the allowance can measure."""
    xp, comparer = context.xp, context.comparer
    if context.task.open_ended:
        allowance = xp.minimum(allowance, _RACE_SECONDS * context.task.kernel.cheap)
    entered = xp.clip(allowance // (RACED * context.least_cost), 1, count)
    needless = (entered == 1) & (len(points) > 1)
    search = Race(xp, comparer.info, points, prices, entered, allowance * ~needless, until)
    standings = driver.run(
        search,
        comparer,
        (search.init(), comparer.init(seeds.RACES + progress.simulations % seeds.RACES)),
        outcome=lambda state: state.standings,
        shown=lambda state: progress.spend(state.standings.spent),
    )
    faulty = xp.isnan(standings.scores.values[0, 0])
    return progress.spend(standings.spent).end(xp, faulty, Status.NOT_FINITE), standings


def best_start(
    context: Context, driver: Driver, progress: Progress, points: Array, count: Int
) -> tuple[Progress, Candidate]:
    """Search roughly from each of the first `count` points, and race the ends."""
    xp = context.xp
    progress, ends = _rough_searches(context, driver, progress, points, count, relaxed=True)
    best: Candidate = trees.take(ends, 0)
    if len(points) > 1:
        allowance = context.left(progress) // _FOR_RANKING
        progress, standings = race(context, driver, progress, ends.x, ends.prices, count, allowance)
        best, costs = trees.take(ends, standings.best), standings.scores.values[:, 0]
        error = xp.hypot(xp.finite(ends.error), xp.finite(best.error))
        slack = UNMISTAKABLE * error + ROUGH * (xp.abs(ends.relaxed) + xp.abs(best.relaxed))
        apart = xp.abs(ends.relaxed - best.relaxed) > slack + context.region.integer
        # Where a coordinate's error is unknown, only a worse risk shows a different minimum.
        apart &= ~xp.isnan(ends.error + best.error) | ~standings.alive[:, None]
        apart = apart.any(1) & xp.isfinite(costs) & (np.arange(len(points)) < count)
        rival = ends.x[xp.argmin(xp.where(apart, costs, np.inf))]
        progress = progress.doubt(xp, apart.any(), Doubt.MINIMA)._replace(rival=rival)
    progress = progress.move_to(xp, best.x)._replace(tail_draws=best.tail_draws)
    if context.all_integer:
        progress = progress._replace(draws_error=0 * best.x)
    return progress, best


def neighbour_cost(context: Context) -> int:
    """The simulations for one neighbour, which in a mixed decision gets a search of its own."""
    if context.all_integer:
        return _LOOKS * context.least_cost
    return _MIXED_LOOKS * context.measure.info.least * context.task.kernel.cost


def other_options(context: Context, progress: Progress) -> Array | None:
    """The other choices of the integers, if the budget lets all be tried.

    Where linear limits tie them to continuous coordinates, they are no mere list.
    """
    region = context.region
    if not (context.modelled and (context.all_integer or region.separable)):
        return None
    if context.all_integer:  # Halving needs about twice a first look at each.
        most, each = _OPTIONS, 2 * context.derivative_free.least_cost
    else:  # A third of the runs stays for the final search.
        most, each = _MIXED_OPTIONS, neighbour_cost(context) * 3 // 2
    most = min(most, int(context.left(progress)) // each)
    found = candidates.options(region, progress.x, max(most, 1))
    return None if found is None else found[(found != progress.x)[:, region.integer].any(1)]


def best_option(
    context: Context, driver: Driver, progress: Progress, options: Array
) -> tuple[Progress, Bool]:
    """Race them all. If they are too many for that, halving first chooses the finalists."""
    xp, x, info, left = context.xp, progress.x, context.measure.info, int(context.left(progress))
    progress = progress._replace(tail_draws=info.share * info.draws, draws_error=0 * x)
    room = left // neighbour_cost(context)
    if len(options) >= room:
        allowance = left if room < _FINALISTS else left * 3 // 4
        points = np.vstack([x, options])
        progress, ranked = context.derivative_free.rank(driver, progress, points, allowance)
        progress, options = progress.move_to(xp, ranked[0]), ranked[1:]
        # A small sample can drop the best by luck, so the winner's nearest get a second chance.
        nearness = np.argsort(np.argsort(xp.norm(options - progress.x), stable=True))
        options = options[np.argsort(np.minimum(np.arange(len(options)), nearness), stable=True)]
    return best_neighbour(context, driver, progress, Candidate.at(progress, 0 * x), options)


class _Walk(NamedTuple):
    """A search from neighbour to neighbour."""

    progress: Progress
    move: Array  # The last one.
    going: Bool
    cut_short: Bool


def best_neighbour(
    context: Context,
    driver: Driver,
    progress: Progress,
    start: Candidate,
    options: Array | None = None,
) -> tuple[Progress, Bool]:
    """Race x against its neighbours until none beats it, or once against these `options`.

    Also gives whether the budget cut that short.
    """
    xp, task, region = context.xp, context.task, context.region
    # A move on less than sure evidence could be undone for ever, so only a budget can allow it.
    until = Until.BEATEN if task.open_ended else Until.BEHIND
    until = until if options is None else Until.DECIDED

    def turn(walk: _Walk) -> _Walk:
        progress, tied_by_limits = walk.progress, bool(task.limits)
        if options is None:
            here = progress.x, walk.move, start.relaxed
            points, count = candidates.neighbours(region, tied_by_limits, *here)
        else:
            points, count = options, len(options)
        affordable = xp.minimum(count, context.left(progress) // neighbour_cost(context) - 1)
        short = affordable < xp.minimum(count, 2)  # One on each side is the least that tells.
        count = 1 + affordable * ~short
        points = xp.concatenate([progress.x[None], points])
        points = points[: xp.room(count, len(points))]
        prices, allowance = xp.zeros((len(points), len(task.limits))), context.left(progress)
        if not context.all_integer:
            progress, ends = _rough_searches(context, driver, progress, points, count, False)
            points, prices = ends.x, ends.prices
            allowance = context.left(progress) // _FOR_NEIGHBOURS
        progress, standings = race(
            context, driver, progress, points, prices, count, allowance * (count > 1), until
        )

        moved = ~standings.alive[0] | (standings.best > 0) & (not task.open_ended)
        x, raced = points[standings.best], ((standings.rounds > 0) | (count == 1)) & ~short
        others = standings.alive & (np.arange(len(points)) != standings.best)
        rival = points[xp.argmin(xp.where(others, standings.scores.values[:, 0], np.inf))]
        tied, progress = others.any(), progress.move_to(xp, x)
        # The relaxed search's error can be of any size where it met no curvature.
        relaxed = xp.where(start.error < xp.maximum(xp.abs(x), 1), xp.round(start.error), 0)
        error = xp.maximum(xp.abs(rival - x), relaxed) * tied
        judged = progress.doubt(xp, tied, Doubt.TIED)._replace(
            error=xp.where(region.integer, error, np.nan),
            rival=xp.where(tied, rival, progress.rival),
            prices=_chord_prices(xp, standings),
        )
        return _Walk(
            progress=xp.choose(raced, judged, progress),
            move=x - points[0],
            going=moved & raced & (options is None),
            cut_short=~raced | tied & standings.open & (not task.open_ended),
        )

    first = _Walk(progress, 0 * progress.x, np.True_, np.False_)
    end = xp.loop(lambda walk: walk.going & walk.progress.running, turn, first)
    return end.progress, end.cut_short


def _chord_prices(xp: Backend, standings: Standings) -> Array:
    """With only integers, a price is the slope to a cheaper neighbour past that one bound."""
    values = standings.scores.values
    change = values - values[standings.best]
    past = (values[:, 1:] > 0) & (change[:, :1] < 0)
    past &= past.sum(1, keepdims=True) == 1
    return xp.where(past, xp.ratio(-change[:, :1], change[:, 1:]), 0).max(0)


def _rough_searches(
    context: Context, driver: Driver, progress: Progress, points: Array, count: Int, relaxed: bool
) -> tuple[Progress, Candidate]:
    """A search from each of the first `count` points, with integers `relaxed` or else held."""
    xp, task, measure = context.xp, context.task, context.measure
    allowance = context.left(progress) // ((_FOR_STARTS if relaxed else _FOR_NEIGHBOURS) * count)
    if task.open_ended:
        allowance = xp.minimum(allowance, ROUGH_RUNS)
    spent: list[Int] = []

    def shown(state: retrospective.State) -> Progress:
        solve = progress.spend(sum(spent) + state.progress.simulations)
        return solve if spent or context.any_integer else solve._replace(x=state.progress.x)

    def outcome(state: retrospective.State) -> Progress:
        error = xp.where(context.region.integer, state.average.noise, state.progress.error)
        return state.progress._replace(error=error)

    def search_from(x: Array, number: Int) -> Progress:
        region = context.region if relaxed else context.region.holding_integers(x)
        search = Retrospective(region, measure.info, task.open_ended, rough=True)
        start = Progress.start(xp, x, len(task.limits), 1)
        state = search.init(start, allowance * (number < count))
        end = driver.run(search, measure, (state, measure.init(0)), outcome, shown)
        if not xp.traced:
            spent.append(end.simulations)
        return end

    ends = xp.together(search_from, points, np.arange(len(points)))
    progress = progress.spend(ends.simulations.sum())
    progress = progress.end(xp, ends.status[0] == Status.NOT_FINITE, Status.NOT_FINITE)
    progress = progress.end(xp, (ends.status == Status.DIVERGING).any(), Status.DIVERGING)
    x = candidates.all_rounded(context.region, ends.x, progress.x)
    prices = ends.prices * (not (relaxed and context.any_integer))  # Rounding leaves the limits.
    return progress, Candidate(x, ends.x, ends.error, prices, ends.tail_draws)
