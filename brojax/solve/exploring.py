"""The parts of a solve that need no gradient and few runs. They do not work under `jit`."""

from typing import Any

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array
from brojax.base.status import Doubt, Status
from brojax.estimation.designs import DesignMeasure
from brojax.search import candidates, sizes
from brojax.search.halving import Halving
from brojax.search.interpolation import MOST, Interpolation
from brojax.search.protocol import RUNNING, Progress
from brojax.search.stencil import distinct
from brojax.sets import Box, Region
from brojax.simulation.estimators import Differences
from brojax.simulation.kernel import Kernel
from brojax.solve.driver import Driver
from brojax.solve.task import Task

_SEEDS = 2**29  # Count up from here, apart from those of other searches.
_SCREENING = 3  # One run in this many may go to choosing starts.
_CANDIDATES = 32  # The most that are screened for each start.
_TURNS = 4  # That a start needs to show where it leads.
FRUGAL = 25_000  # Runs. Up to here a fitted model beats differences, and past it they are surer.
_FEW_STEPS = 100  # With fewer measurements than this, a search cannot make up for a poor start.
_SPANNED = 4  # Coordinates that a few dozen points can cover.


def is_modelled(task: Task) -> bool:
    """Whether a fitted model takes the place of differences."""
    kernel, suited = task.kernel, task.limit <= FRUGAL or task.region.integer.any()
    direct = not kernel.xp.traced and task.optimizer is None
    return (
        bool(direct and suited and isinstance(kernel.estimator, Differences))
        and kernel.dimension <= MOST
    )


def is_screened(task: Task, measurement: int) -> bool:
    """Whether starts are chosen from many points, given the cost of the least measurement.

    With one start that needs a bound on each coordinate, to keep the points where they make sense.
    """
    if task.kernel.xp.traced or task.optimizer is not None:
        return False
    if task.starts > 1 or task.sides:
        return task.starts > 1
    ends = np.isfinite(task.region.constraint.bounds(task.kernel.like))
    if is_modelled(task):
        return bool(ends.any(0).all())
    return bool(ends.all()) and ends.shape[1] <= _SPANNED and task.limit < _FEW_STEPS * measurement


class Explorer:
    """Screens starts, and searches from them by interpolation.

    Args:
        kernel: One that gives no gradient.

    Attributes:
        glance: The simulations of the least look at one point.
        share: Of each coordinate's range, between the points that were screened.
    """

    def __init__(self, task: Task, kernel: Kernel) -> None:
        self.task, self.xp, self.region = task, kernel.xp, task.region
        runs = min(task.limit // kernel.cost, sizes.LARGEST)
        inputs = task.posterior, task.risk, task.sides, runs, task.shared_noise
        self.designs = DesignMeasure(kernel, *inputs)
        self.source, self.glance = (
            self.designs.measure.nested.source,
            self.designs.glance * kernel.cost,
        )
        self.low, self.high = task.region.constraint.bounds(kernel.like)
        self.bounded = bool(np.isfinite(self.high - self.low).all())
        self.share = 1 / 4

    def rank(
        self, driver: Driver, progress: Progress, points: Array, allowance: int
    ) -> tuple[Progress, Array]:
        """The points at which the simulator is finite, best first. The first must be one."""
        designs = self.designs
        search = Halving(points, designs.glance, designs.kernel.cost, allowance, designs.exact)
        end = driver.run(
            search,
            designs,
            (search.init(), designs.init(self._seed(progress))),
            lambda state: state,
            lambda state: progress.spend(state.spent),
        )
        progress = progress.spend(end.spent).end(self.xp, ~end.sound[0], Status.NOT_FINITE)
        return progress, points[end.order[end.sound[end.order]]] if end.sound[0] else points

    def starts(self, driver: Driver, progress: Progress, left: int) -> tuple[Progress, Array]:
        """The best of many points spread over the set, apart from each other, and then x."""
        region, x, wanted = self.region, progress.x, self.task.starts
        allowance = left // (_SCREENING * (1 if self.bounded else 2))
        most = _CANDIDATES * wanted * min(x.size, 2)
        # A first look at each takes two thirds of that, and the later rounds the rest.
        count = min(allowance // (self.glance * (2 if self.designs.exact else 3) // 2), most)
        count = min(max(count, wanted), left // self.glance)
        if count < 2:
            return progress, x[None]
        far = candidates.scattered(region, self.source, x, count - 1, False)
        if region.integer.all():  # "None" and "all" are often good, and never met by chance.
            far[:2] = candidates.corners(region, self.source, x, 2)[: len(far)]
        points = distinct(np.vstack([x, candidates.all_rounded(region, far, x)]))
        ample = min(allowance, max(4 * len(points) * self.glance, left // 16))
        progress, ranked = self.rank(
            driver, progress, points, max(ample, len(points) * self.glance)
        )
        self.share = min(len(points) ** (-1 / x.size) / 2, 1 / 4)
        near, chosen = np.ptp(points, axis=0) * wanted ** (-1 / x.size) / 2, [ranked[0]]
        for point in ranked[1:]:
            if len(chosen) < wanted - 1 and (np.abs(chosen - point) > near).any(1).all():
                chosen.append(point)
        return progress, distinct(np.vstack([*chosen, x]))[:wanted]

    def search(
        self, driver: Driver, progress: Progress, points: Array, allowance: int, rough: bool
    ) -> Progress:
        """From each point for a while, if there are several, and then from the best."""
        limit, x = progress.simulations + allowance, progress.x
        search, brief = (
            Interpolation(self.region, self._probes(), self.designs, own) for own in (rough, True)
        )
        each = _TURNS * (2 * x.size + 3) * self.glance
        points = points[: max(allowance // (2 * each), 1)]
        radius = search.radii.first(points[0], self.share)
        if len(points) > 1:
            ends: list[Array] = []
            share = allowance // (3 * len(points))
            for point in points:
                own = Progress.start(self.xp, point, len(self.task.sides), 1, progress.simulations)
                first = brief.radii.first(point, self.share)
                state = brief.init(own, own.simulations + max(share, each), first)
                end, reached = self._run(driver, brief, state, progress)
                progress = progress._replace(simulations=end.simulations)
                if end.status != Status.NOT_FINITE or not ends:
                    ends.append(np.append(end.x, reached))
            found, radii = np.split(np.array(ends), 2, 1)
            progress, ranked = self.rank(driver, progress, found, allowance // 8)
            radius = radii[(found == ranked[0]).all(1).argmax()]
            blur = 2 * np.maximum(radii.max(0), radius)
            others = ranked[(np.abs(ranked - ranked[0]) > blur).any(1)]
            points = ranked
            if len(others):
                progress = progress.doubt(self.xp, np.True_, Doubt.MINIMA)._replace(rival=others[0])
        if not progress.running:
            return progress
        eager = Interpolation(self.region, self._probes(), self.designs, rough, scouted=False)
        end, _ = self._run(
            driver, eager, eager.init(progress.move_to(self.xp, points[0]), limit, radius)
        )
        if end.status != Status.INFEASIBLE:
            return end
        # A limit is broken and flat here, as a service level is with far too few staff.
        progress, left = end._replace(status=RUNNING), (limit - end.simulations) // (2 * _SCREENING)
        count = min(left // (2 * self.glance), _CANDIDATES)
        if count > 2:
            far = candidates.scattered(self.region, self.source, x, count - 2, True)
            far = distinct(np.vstack([end.x, x, candidates.all_rounded(self.region, far, x)]))
            progress, points = self.rank(driver, progress, far, min(left, 8 * count * self.glance))
            progress = progress.move_to(self.xp, points[0])
        return self._run(
            driver, search, search.init(progress, limit, search.radii.first(progress.x))
        )[0]

    def _run(
        self, driver: Driver, search: Interpolation, state: Any, integer: Progress | None = None
    ) -> tuple[Progress, Array]:
        def shown(state: Any) -> Progress:
            own = state.progress
            return own if integer is None else integer._replace(simulations=own.simulations)

        carry = state, self.designs.init(self._seed(state.progress))
        return driver.run(
            search, self.designs, carry, lambda end: (end.progress, end.radius), shown
        )

    def _probes(self) -> Region:
        """As for `Differences`. Only a box keeps a probe whole."""
        like, constraint = self.region.like, self.region.constraint.probe_set()
        if self.region.integer.any():
            constraint = Box(trees.unravel(like, self.low), trees.unravel(like, self.high))
        probes = Region(self.xp, constraint, like)
        probes.integer = self.region.integer
        return probes

    def _seed(self, progress: Progress) -> int:
        return _SEEDS + int(progress.simulations) % (_SEEDS // 2)


def resumed(progress: Progress) -> Progress:
    """A search's end, for another to go on from."""
    over = progress.status in (Status.CONVERGED, Status.OUT_OF_BUDGET)
    return (
        progress._replace(status=RUNNING, doubts=progress.doubts & ~Doubt.UNFINISHED)
        if over
        else progress
    )
