"""Which searches a task gets, in what order, and on what share of its budget.

| Step       | When             | What happens                                                     |
|------------|------------------|------------------------------------------------------------------|
| Screening  | See `exploring`  | Many points get a glance, and the best become the starts.        |
| Options    | A small set      | All of it races, in place of the next three steps.               |
| Model      | See `exploring`  | A search with no gradient, in place of the next step.            |
| Starts     | Starts, or whole | Each gets a rough search, with whole numbers relaxed. They race. |
| Neighbours | Whole numbers    | The best races its neighbours, until none beats it.              |
| Final      | Runs are left    | The best gets a full search of its continuous coordinates.       |
| Verdict    | Limits           | Fresh runs measure the limits there.                             |
| Scouts     | One is broken    | Other points race it. If one wins, all this is done once more.   |

The first three do not work under `jit`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array
from brojax.base.status import Doubt, Status
from brojax.estimation.errors import student
from brojax.estimation.measure import Measure
from brojax.estimation.plain import IndependentMeasure
from brojax.search import candidates, optimizer, retrospective, sizes
from brojax.search.optimizer import AveragedOptimizer
from brojax.search.protocol import RUNNING, Progress
from brojax.search.race import REPLICATES, Race, Standing
from brojax.search.retrospective import ROUGH, Retrospective
from brojax.search.schedule import ScheduledOptimizer
from brojax.sets import Region
from brojax.simulation.estimators import Differences
from brojax.simulation.kernel import Kernel
from brojax.solve import exploring
from brojax.solve.driver import Driver
from brojax.solve.task import Task

Check = Callable[[Progress], Progress] | None
_MEASUREMENTS = 8  # The fewest that a budget must allow.
_ROUGH_RUNS = 2**19  # With no budget, the most for a rough search.
_SCOUTS = 32
_OPTIONS = 256, 32  # The most that are tried in full: alone, and with continuous coordinates.
_RETREAT = 1, 1 / 4, 1 / 16, 1 / 64, 1 / 256  # Of the way back to the start.
_BROKEN = 5  # Standard errors past a bound.
_RACES = 2**28  # Their seeds count up from here, and those of searches from zero.


class Entry(NamedTuple):
    """A decision, and what its rough search found. In a field, each has a leading axis."""

    x: Array
    relaxed: Array
    error: Array
    prices: Array
    tail_draws: Array


class Solver:
    """Called with a driver and the progress so far, it gives the progress at the end."""

    def __init__(self, task: Task) -> None:
        self.task, self.xp, self.region, kernel = task, task.kernel.xp, task.region, task.kernel
        self.integer, self.pure = bool(task.region.integer.any()), bool(task.region.integer.all())
        self.contested, self.x0 = self.integer or task.starts > 1, task.start
        self.frugal = task.limit <= exploring.FRUGAL and task.optimizer is None
        if task.schedule is not None:
            return
        inputs = task.posterior, task.risk, task.sides
        self.modelled = exploring.is_modelled(task)
        runs = task.limit // (1 if self.modelled else kernel.cost)
        self.measure = Measure(kernel, *inputs, runs, task.shared_noise)
        self.source, measurements = self.measure.nested.source, _MEASUREMENTS
        if self.integer:
            candidates.check_lattice(self.region)
            self.x0 = candidates.rounded(self.region, task.start)
            if not self.xp.traced and np.isnan(self.x0).any():
                raise ValueError(
                    "No whole numbers were found within the set. Start at some that are."
                )
        least = measurements * self.measure.terms.least * kernel.cost * kernel.estimator.calls
        self.screened = exploring.is_screened(task, least // measurements)
        if self.contested or task.sides or self.modelled or self.screened:
            like = kernel.key, kernel.like, kernel.theta, kernel.mesh, (task.start, inputs)
            plain = Kernel(kernel.estimator.cost_only(), *like, gradient=False, budget=task.limit)
            plain.differentiated &= not self.modelled
            runs = min(task.limit // plain.cost, sizes.LARGEST)
            # Races need no gradient, and one tail is not another.
            self.judge = Measure(plain, *inputs, runs, task.shared_noise, REPLICATES, focus=False)
            self.least = self.judge.terms.least * plain.cost
            least *= 2 * task.starts if self.xp.traced else 1 + bool(task.sides)
            if self.modelled or self.screened:
                self.explorer = exploring.Explorer(task, plain)
                least = measurements * self.least * bool(task.sides) if self.modelled else least
                least = max(least, self.explorer.glance * max(2 * measurements, 4 * task.starts))
        if task.limit < least:
            raise ValueError(
                f"A budget of {task.limit:,} is too small here. Give at least {least:,}."
            )

    def start(self, spent: Any) -> Progress:
        """Before the first step, with so many simulations already accounted for."""
        task, steps = self.task, retrospective.MOST_STEPS
        if task.optimizer is not None:
            steps = task.schedule.steps if task.schedule else optimizer.MOST_STEPS
        return Progress.start(self.xp, self.x0, len(task.sides), steps, spent)

    def __call__(self, driver: Driver, progress: Progress, check: Check = None) -> Progress:
        task, kernel = self.task, self.task.kernel
        if task.optimizer is None:
            return (self._within_limits if task.sides else self._descend)(driver, progress, check)
        measure: IndependentMeasure | Measure
        search: ScheduledOptimizer | AveragedOptimizer
        if task.schedule is None:
            measure = self.measure
            search = AveragedOptimizer(self.region, measure.terms, task.open_ended, task.optimizer)
        else:
            shared, differences = bool(task.shared_noise), isinstance(kernel.estimator, Differences)
            measure = IndependentMeasure(
                kernel, task.posterior, task.risk, task.schedule.sizes, shared
            )
            search = ScheduledOptimizer(self.region, task.optimizer, measure.costs, differences)
        return driver.run(
            search, measure, (search.init(progress, task.limit), measure.init(0)), check=check
        )

    def _left(self, progress: Progress) -> Any:
        """The simulations left for searching. A tenth of them all is kept for the limits."""
        kept = max(self.task.limit // 10, 4 * self.least) if self.task.sides else 0
        return self.xp.maximum(self.task.limit - kept - progress.simulations, 0) * progress.running

    def _descend(
        self, driver: Driver, progress: Progress, check: Check, again: Any = np.False_
    ) -> Progress:
        """From the starts, or if it is `again`, from `progress.x` alone."""
        xp, task, region, unsure = self.xp, self.task, self.region, np.False_
        points = candidates.starts(region, self.source, task.start, task.starts, integer=False)
        points, count = xp.where(again, progress.x, points), xp.where(again, 1, task.starts)
        options = self._options(progress)
        if self.screened and not again and options is None:
            progress, points = self.explorer.starts(driver, progress, self._left(progress))
            each = _MEASUREMENTS * self.measure.terms.least * task.kernel.cost
            affordable = len(points) if self.modelled else self._left(progress) // (2 * each)
            points = points[: max(affordable, 1)]
            count = len(points)
        if options is not None:
            progress, unsure = self._all_options(driver, progress, options)
        elif self.modelled:
            progress = self._modelled(driver, progress, points[:count])
            if not progress.running:
                return progress
            start = Entry(progress.x, progress.x, progress.error, progress.prices, 0)
            progress, unsure = self._neighbours(driver, progress, start)
        elif self.contested and (self.integer or not self.screened or len(points) > 1):
            progress, best = self._starts(driver, progress, points, count)
            if self.integer:
                progress, unsure = self._neighbours(driver, progress, best)
        elif self.screened:
            progress = progress.move_to(xp, points[0])
        if self.pure:
            end = progress.end(xp, np.True_, Status.CONVERGED)
        else:
            search = Retrospective(
                region.holding_integers(progress.x), self.measure.terms, task.open_ended
            )
            state = search.init(progress, progress.simulations + self._left(progress))
            carry = state, self.measure.init(2**20 * (self.contested + again))
            end = driver.run(search, self.measure, carry, check=check)
            end = end._replace(error=xp.where(region.integer, progress.error, end.error))
        cut_short = unsure & (end.status == Status.CONVERGED)
        return end._replace(status=xp.where(cut_short, Status.OUT_OF_BUDGET, end.status))

    def _each_neighbour(self) -> int:
        """Each needs a fair sample, and in a mixed decision a search of its own."""
        if self.pure:
            return 16 * self.least
        return 128 * self.measure.terms.least * self.task.kernel.cost

    def _options(self, progress: Progress) -> Array | None:
        """The other choices of whole numbers, if the budget lets all be tried.

        Where linear limits tie them to continuous coordinates, they are no mere list.
        """
        if not (self.modelled and (self.pure or self.region.separable)):
            return None
        each = 2 * self.explorer.glance if self.pure else self._each_neighbour() * 3 // 2
        most = min(_OPTIONS[not self.pure], self._left(progress) // each)
        found = candidates.options(self.region, progress.x, max(most, 1))
        integer = self.region.integer
        return None if found is None else found[(found != progress.x)[:, integer].any(1)]

    def _all_options(
        self, driver: Driver, progress: Progress, options: Array
    ) -> tuple[Progress, Any]:
        """Race them all. If they are too many for that, halving first chooses the finalists."""
        x, left, terms = progress.x, self._left(progress), self.measure.terms
        progress = progress._replace(tail_draws=terms.share * terms.draws, draws_error=0 * x)
        room = left // self._each_neighbour()
        if len(options) >= room:
            share = left if room < 8 else left * 3 // 4
            progress, ranked = self.explorer.rank(driver, progress, np.vstack([x, options]), share)
            progress, options = progress.move_to(self.xp, ranked[0]), ranked[1:]
            # A glance can drop the best by luck, so the winner's nearest get a second chance.
            nearness = np.argsort(np.argsort(self.xp.norm(options - progress.x), stable=True))
            options = options[
                np.argsort(np.minimum(np.arange(len(options)), nearness), stable=True)
            ]
        start = Entry(progress.x, progress.x, 0 * x, progress.prices, 0)
        return self._neighbours(driver, progress, start, options)

    def _modelled(self, driver: Driver, progress: Progress, points: Array) -> Progress:
        """Search by interpolation. It leaves the solve running if more is to be done."""
        task, left = self.task, self._left(progress)
        count = (
            candidates.neighbour_count(self.region, bool(task.sides)) if self.integer else np.inf
        )
        polished = 6 * count * self._each_neighbour() <= left
        goes_on = polished or (task.limit > exploring.FRUGAL and not self.pure)
        allowance = left * (1 + self.pure) // 3 if goes_on else left
        allowance = min(allowance, 4 * _ROUGH_RUNS) if task.open_ended else allowance
        progress = self.explorer.search(driver, progress, points, allowance, polished)
        if self.pure:
            progress = progress._replace(draws_error=0 * progress.x)
        return exploring.resumed(progress) if goes_on else progress

    def _rough(
        self, driver: Driver, progress: Progress, points: Array, count: Any, relaxed: bool
    ) -> tuple[Progress, Entry]:
        """A search from each of the first `count` points, on a share of what is left."""
        xp, task, spent = self.xp, self.task, [0]
        allowance = self._left(progress) // ((2 if relaxed else 4) * count)
        allowance = xp.minimum(allowance, _ROUGH_RUNS) if task.open_ended else allowance

        def shown(state: retrospective.State) -> Progress:
            own = progress.spend(sum(spent) + state.progress.simulations)
            return own._replace(x=state.progress.x) if len(spent) == 1 and not self.integer else own

        def one(x: Array, number: Any) -> Progress:
            region: Region = self.region if relaxed else self.region.holding_integers(x)
            search = Retrospective(region, self.measure.terms, task.open_ended, rough=True)
            state = search.init(
                Progress.start(xp, x, len(task.sides), 1), allowance * (number < count)
            )
            end = driver.run(search, self.measure, (state, self.measure.init(0)), outcome, shown)
            if not xp.traced:
                spent.append(end.simulations)
            return end

        def outcome(state: retrospective.State) -> Progress:
            own = state.progress
            return own._replace(error=xp.where(self.region.integer, state.average.noise, own.error))

        ends = xp.together(one, points, np.arange(len(points)))
        progress = progress.spend(ends.simulations.sum())
        progress = progress.end(xp, ends.status[0] == Status.NOT_FINITE, Status.NOT_FINITE)
        progress = progress.end(xp, (ends.status == Status.DIVERGING).any(), Status.DIVERGING)
        x = candidates.all_rounded(self.region, ends.x, progress.x)
        prices = ends.prices * (not (relaxed and self.integer))
        return progress, Entry(x, ends.x, ends.error, prices, ends.tail_draws)

    def _race(
        self, driver: Driver, progress: Progress, points: Array, prices: Array, *terms: Any
    ) -> tuple[Progress, Standing]:
        """The terms are those of `Race`. As many points enter as the allowance can measure."""
        xp, (count, allowance, *rest) = self.xp, terms
        if self.task.open_ended:
            allowance = xp.minimum(allowance, 4 * self.task.kernel.cheap)
        entered = xp.clip(allowance // (4 * self.least), 1, count)
        needless = (entered == 1) & (len(points) > 1)
        race = Race(xp, self.judge.terms, points, prices, entered, allowance * ~needless, *rest)
        standing = driver.run(
            race,
            self.judge,
            (race.init(), self.judge.init(_RACES + progress.simulations % _RACES)),
            lambda state: state.standing,
            lambda state: progress.spend(state.standing.spent),
        )
        faulty = xp.isnan(standing.scores.values[0, 0])
        return progress.spend(standing.spent).end(xp, faulty, Status.NOT_FINITE), standing

    def _starts(
        self, driver: Driver, progress: Progress, points: Array, count: Any
    ) -> tuple[Progress, Entry]:
        xp = self.xp
        progress, field = self._rough(driver, progress, points, count, relaxed=True)
        best: Entry = trees.take(field, 0)
        if len(points) > 1:
            progress, standing = self._race(
                driver, progress, field.x, field.prices, count, self._left(progress) // 8
            )
            best, costs = trees.take(field, standing.best), standing.scores.values[:, 0]
            blur = xp.hypot(xp.finite(field.error), xp.finite(best.error))
            blur = 2 * _BROKEN * blur + ROUGH * (xp.abs(field.relaxed) + xp.abs(best.relaxed))
            apart = xp.abs(field.relaxed - best.relaxed) > blur + self.region.integer
            # Where a coordinate's error is unknown, only a worse risk shows a different minimum.
            apart &= ~xp.isnan(field.error + best.error) | ~standing.alive[:, None]
            apart = apart.any(1) & xp.isfinite(costs) & (np.arange(len(points)) < count)
            rival = field.x[xp.argmin(xp.where(apart, costs, np.inf))]
            progress = progress.doubt(xp, apart.any(), Doubt.MINIMA)._replace(rival=rival)
        progress = progress.move_to(xp, best.x)._replace(tail_draws=best.tail_draws)
        return progress._replace(draws_error=0 * best.x) if self.pure else progress, best

    def _neighbours(
        self, driver: Driver, progress: Progress, start: Entry, options: Array = None
    ) -> tuple[Progress, Any]:
        """Race x against its neighbours, or once against these `options`.

        Also gives whether the budget ended the search.
        """
        xp, task, region = self.xp, self.task, self.region
        each, listed = self._each_neighbour(), options is not None

        def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
            progress, move, _, unsure = state
            inputs = region, bool(task.sides), progress.x, move, start.relaxed
            points, count = (options, len(options)) if listed else candidates.neighbours(*inputs)
            affordable = xp.minimum(count, self._left(progress) // each - 1)
            short = affordable < xp.minimum(count, 2)
            count = 1 + affordable * ~short
            points = xp.concatenate([progress.x[None], points])
            points = points[: xp.room(count, len(points))]
            prices = xp.zeros((len(points), len(task.sides)))
            if not self.pure:
                progress, (points, _, _, prices, _) = self._rough(
                    driver, progress, points, count, False
                )
            allowance = self._left(progress) // (1 if self.pure else 4) * (count > 1)
            # A move on less than sure evidence could be undone, so only a budget can allow it.
            progress, standing = self._race(
                driver, progress, points, prices, count, allowance, 2 if listed else task.open_ended
            )
            moved = ~standing.alive[0] | (standing.best > 0) & (not task.open_ended)
            x, raced = points[standing.best], ((standing.rounds > 0) | (count == 1)) & ~short
            others = standing.alive & (np.arange(len(points)) != standing.best)
            rival = points[xp.argmin(xp.where(others, standing.scores.values[:, 0], np.inf))]
            tied, progress = others.any(), progress.move_to(xp, x)
            # The relaxed search's error can be of any size where it met no curvature.
            blur = xp.where(start.error < xp.maximum(xp.abs(x), 1), xp.round(start.error), 0)
            error = xp.maximum(xp.abs(rival - x), blur) * tied
            judged = progress.doubt(xp, tied, Doubt.TIED)._replace(
                error=xp.where(region.integer, error, np.nan),
                rival=xp.where(tied, rival, progress.rival),
                prices=self._chords(standing),
            )
            unsure = ~raced | tied & standing.open & (not task.open_ended)
            return (
                xp.choose(raced, judged, progress),
                x - points[0],
                moved & raced & (not listed),
                unsure,
            )

        first = progress, 0 * progress.x, np.True_, np.False_
        progress, _, _, unsure = xp.loop(lambda state: state[2] & state[0].running, turn, first)
        return progress, unsure

    def _chords(self, standing: Standing) -> Array:
        """With only whole numbers, a price is the slope to a cheaper neighbour past the bound."""
        xp, values = self.xp, standing.scores.values
        change = values - values[standing.best]
        past = (values[:, 1:] > 0) & (change[:, :1] < 0)
        past &= past.sum(1, keepdims=True) == 1
        return xp.where(past, xp.ratio(-change[:, :1], change[:, 1:]), 0).max(0)

    def _within_limits(self, driver: Driver, progress: Progress, check: Check) -> Progress:
        xp, task = self.xp, self.task

        def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
            number, start, _ = state
            end = self._descend(driver, start, check, number > 0)
            status = xp.where(end.status == Status.INFEASIBLE, Status.OUT_OF_BUDGET, end.status)
            ended = (status == Status.CONVERGED) | (status == Status.OUT_OF_BUDGET)
            end = end._replace(status=xp.where(ended, RUNNING, status))
            allowance = xp.minimum(task.limit - end.simulations, task.limit // 8) * 2 // 3
            if task.open_ended:  # As many runs as placed x.
                allowance = xp.minimum(
                    allowance, xp.maximum(end.simulations // 2, task.kernel.cheap // 4)
                )
            end, standing = self._race(
                driver, end, end.x[None], 0 * end.prices[None], 1, allowance * ended
            )
            end = end._replace(verdict=self._verdict(standing, 0, end.tolerances))
            broken = (end.verdict[2] > 0).any()
            # The scout that this began from meets the limits, and the search could not better it.
            refuge = start._replace(simulations=end.simulations, checked=end.checked)
            retreat = (number > 0) & (start.verdict[2] == 0).all() & end.running
            retreat &= broken | xp.all(end.x == start.x) & xp.isnan(end.error).all()
            refuge = refuge.doubt(xp, np.True_, Doubt.RETREATED).end(
                xp, np.True_, Status.UNCONFIRMED
            )
            end = xp.choose(retreat, refuge, end.end(xp, ~broken, status))
            end = xp.when(end.running & (number == 0), functools.partial(self._scout, driver), end)
            return number + 1, end, end.running & (number == 0)

        _, end, _ = xp.loop(lambda state: state[2], attempt, (xp.as_int(0), progress, np.True_))
        end = end.end(xp, np.True_, Status.INFEASIBLE)
        # Neither errors nor prices mean anything at a decision that is only the nearest.
        unknown = np.nan * end.x
        nearest = end._replace(
            error=unknown, draws_error=unknown, prices=np.nan * end.prices, doubts=0
        )
        return xp.choose(end.status == Status.INFEASIBLE, nearest, end)

    def _scout(self, driver: Driver, progress: Progress) -> Progress:
        """Race x against the start, points on the way back to it, and points far afield."""
        xp, region, x = self.xp, self.region, progress.x
        far = candidates.scattered(region, self.source, self.task.start, _SCOUTS, True)
        others = xp.concatenate(
            [region.project(x + xp.outer(np.array(_RETREAT), self.x0 - x)), far]
        )
        points = xp.concatenate([x[None], candidates.all_rounded(region, others, self.x0)])
        left = self.task.limit - progress.simulations
        allowance = xp.maximum(
            self._left(progress) // 8, xp.minimum(left, self.task.limit // 30) * 2 // 3
        )
        prices = xp.zeros((len(points), len(self.task.sides)))
        progress, standing = self._race(driver, progress, points, prices, len(points), allowance)
        # With no runs left to try the start, nothing shows that the limits cannot be met.
        untried = standing.rounds == 0
        progress = progress.doubt(xp, untried, Doubt.UNFINISHED).end(
            xp, untried, Status.OUT_OF_BUDGET
        )
        progress, unknown = progress.end(xp, standing.best == 0, Status.INFEASIBLE), np.nan * x
        scouted = progress.move_to(xp, points[standing.best])._replace(
            error=unknown,
            draws_error=unknown,
            prices=prices[0],
            tolerances=prices[0],
            verdict=self._verdict(standing, standing.best, prices[0]),
        )
        return xp.choose(progress.running, scouted, progress)

    def _verdict(self, standing: Standing, number: Any, tolerances: Array) -> Array:
        """Each limit's value less its bound, the reach of its interval, and any sure excess."""
        xp, terms, (values, deviations, _, replicates) = self.xp, self.judge.terms, standing.scores
        over = xp.where(standing.rounds > 0, values[number, 1:], np.nan)
        error, rounding = (
            xp.norm(deviations[number, 1:]),
            4 * terms.eps * xp.abs(over + terms.bounds[1:]),
        )
        reach = student(replicates - 1, REPLICATES, xp) * error + rounding
        allowed = xp.maximum(_BROKEN * xp.hypot(error, tolerances) + rounding, reach)
        return xp.stack([over, reach, xp.where(over > allowed, over, 0)])
